"""Runs numbered tasks on threads that see the caller's contexts, and stops them on Ctrl-C."""

import contextvars
import threading
from collections.abc import Callable
from contextlib import suppress
from itertools import chain, count
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from sasvi_jax._runtime.jax_internals import CallersContexts

Value = TypeVar("Value")

_PATIENCE = 0.1  # seconds, after which the waiting caller looks for an interrupt


def run_on_threads(
    task: Callable[[int, int], Value], tasks: int, workers: int, on_done: Callable[[Value], Any]
) -> None:
    """`task(number, worker)` for each number. After an error, no further task is begun."""
    contexts, later_numbers, is_over = CallersContexts(), count(workers), threading.Event()
    news: SimpleQueue[Value | BaseException] = SimpleQueue()

    def work(worker: int) -> None:
        try:
            with contexts.entered():
                for number in chain([worker], later_numbers):
                    if number >= tasks or is_over.is_set():
                        return
                    news.put(task(number, worker))
        except BaseException as error:
            news.put(error)

    def next_news() -> Value | BaseException:
        while True:
            with suppress(Empty):
                return news.get(timeout=_PATIENCE)

    try:
        for worker in range(min(workers, tasks)):
            threading.Thread(target=contextvars.copy_context().run, args=(work, worker)).start()
        for _ in range(tasks):
            if isinstance(value := next_news(), BaseException):
                raise value
            on_done(value)
    finally:
        is_over.set()
