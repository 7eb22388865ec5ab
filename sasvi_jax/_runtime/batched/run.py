"""`jax.vmap` in chunks, on a thread for each core or accelerator.

XLA runs the loops of one program one after the other, but it runs calls from several threads side
by side. All chunks have one shape. So one of them compiles, while the others wait for its program.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import jax

from sasvi_jax._runtime.batched.call import Call
from sasvi_jax._runtime.batched.cost import LaneCost, cost_of_lane
from sasvi_jax._runtime.batched.plan import Wishes, plan_chunks, usable_devices
from sasvi_jax._runtime.batched.result import Result, require_results
from sasvi_jax._runtime.batched.threads import run_on_threads
from sasvi_jax._runtime.memo import Memo


def map_in_chunks(
    call: Call, wishes: Wishes, progress: bool = False, cost: LaneCost | None = None
) -> Any:
    """A caller that knows the `cost` of a lane spares the trace that would find it."""
    if not call.can_be_cut():
        return call.at_once()
    size, sources, devices = call.size, call.sources(), usable_devices()
    memos = [Memo(device, size) for device in devices]

    # Plan.
    with memos[0].entered():
        cost = cost or cost_of_lane(call.of_lane, *(source.lane_type for source in sources))
    argument_bytes = sum(source.lane_bytes for source in sources)
    chunk_size, workers = plan_chunks(size, argument_bytes, cost, devices, wishes)
    require_results(size, cost.result_bytes)

    # Map.
    def solve_chunk(number: int, worker: int) -> int:
        lanes = range(number * chunk_size, min((number + 1) * chunk_size, size))
        start = max(lanes.stop - chunk_size, 0)  # the last chunk overlaps the one before
        memo = memos[worker % len(memos)]
        with memo.entered(), jax.default_device(memo.device) if len(memos) > 1 else nullcontext():
            result.store(call.of_chunk(sources, start, chunk_size), start, lanes)
        for source in sources:
            source.release()
        return len(lanes)

    result = Result(size)
    with progress_bar(size, progress) as advance:
        run_on_threads(solve_chunk, -(-size // chunk_size), workers, advance)

    # Gather.
    return result.finished()


@contextmanager
def progress_bar(size: int, is_shown: bool) -> Iterator[Callable[[int], Any]]:
    if not is_shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm  # it takes long to import

    with tqdm(total=size) as bar:
        yield bar.update
