"""Times one whole process of a contender, less the import of this harness."""

import time
from importlib import import_module
from typing import Any

import numpy  # noqa: F401 (every script needs it, so it is not the harness's)


def main() -> None:
    start = time.time()
    worker = import_module("experiments.benchmark.worker")
    harness = time.time() - start

    def answer(job: Any, source: Any, save: Any) -> Any:
        job = job.model_copy(update={"launched": job.launched + harness})
        return worker.answer_once(job, source, save)

    worker.serve(worker.Job, answer)


if __name__ == "__main__":
    main()
