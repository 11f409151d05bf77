"""Does a caller's costly work in a thread, so that other requests are answered meanwhile."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

# Not the loop's own threads, which the sync needs. There is only one, as each would take turns
# with the loop at the interpreter, and would hold the memory of its work.
_thread = ThreadPoolExecutor(max_workers=1, thread_name_prefix="costly-request")


async def in_thread(work: Callable[[], T]) -> T:
    return await asyncio.get_running_loop().run_in_executor(_thread, work)
