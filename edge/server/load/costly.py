"""Does a caller's costly work in a thread, so that other requests are answered meanwhile."""

import asyncio
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from msgspec import Struct

from edge.tasks import start_task

T = TypeVar("T")

# Not the loop's own threads, which the sync needs. There is only one for each kind of work, as each
# takes turns with the loop at the interpreter, and holds the memory of its work.
_evaluating = ThreadPoolExecutor(max_workers=1, thread_name_prefix="costly-context")
_parsing = ThreadPoolExecutor(max_workers=1, thread_name_prefix="large-report")

_unfinished: set[asyncio.Task[None]] = set()


async def evaluate_in_thread(work: Callable[[], T]) -> T:
    return await asyncio.get_running_loop().run_in_executor(_evaluating, work)


async def parse_in_thread(work: Callable[[], T]) -> T:
    return await asyncio.get_running_loop().run_in_executor(_parsing, work)


async def run_shielded(work: Coroutine[Any, Any, None]) -> None:
    """The work goes on if the caller hangs up, which cancels the handler."""
    task = start_task(work, kept_in=_unfinished)
    await asyncio.shield(task)


class RepeatedStruct(Struct, gc=False):
    """A part of a body that may occur very many times, and whose parsing can be interrupted."""

    def __post_init__(self) -> None:
        """A thread gives way only while it runs Python code, and msgspec runs none but this."""
