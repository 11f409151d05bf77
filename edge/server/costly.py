"""Does a caller's costly work in a thread, so that other requests are answered meanwhile."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from msgspec import Struct

T = TypeVar("T")

# Not the loop's own threads, which the sync needs. There is only one, as each would take turns
# with the loop at the interpreter, and would hold the memory of its work.
_thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="costly-request")


async def in_thread(work: Callable[[], T]) -> T:
    return await asyncio.get_running_loop().run_in_executor(_thread, work)


class RepeatedStruct(Struct, gc=False):
    """A part of a body that may occur very many times, and whose parsing can be interrupted."""

    def __post_init__(self) -> None:
        """A thread gives way only while it runs Python code, and msgspec runs none but this."""
