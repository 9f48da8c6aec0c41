"""Work that a command does on other threads, while an ensemble runs or XLA compiles."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

Result = TypeVar("Result")


def meanwhile(work: Callable[[], Result], after: Future | None = None) -> "Future[Result]":
    """On a thread that, unlike a pool's, does not hold up the end of an interrupted command.

    It begins once the work that it comes `after` is done, and fails if that does.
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
