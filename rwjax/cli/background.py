"""Work that a command does on other threads, while an ensemble runs or XLA compiles."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")


def meanwhile(work: Callable[[], Result], after: Future | None = None) -> "Future[Result]":
    """Begin `work` on another thread, and return a future for its result or its error.

    Unlike a pool's thread, this one does not hold up the end of an interrupted command. It waits for the work that it
    comes `after`, and fails if that work does.
    """
    future: Future[Result] = Future()

    def run() -> None:
        try:
            if after is not None:
                after.result()
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="rwjax-meanwhile", daemon=True).start()
    return future
