"""One worker, as the main process sees it: the means to call it, to watch it and to end it."""

import asyncio
import logging
import socket
import sys
from asyncio.subprocess import Process
from collections.abc import Awaitable, Callable, Iterable
from contextlib import suppress
from typing import Any, Concatenate, ParamSpec

from edge.app.channel import Channel
from edge.app.worker import Worker
from edge.errors import RefusalError
from edge.metrics import Metrics

log = logging.getLogger(__name__)

Arguments = ParamSpec("Arguments")

PING_INTERVAL = 0.25
# In seconds without an answer to a ping. No one waits for a worker that is late.
LATE_AFTER = 0.5
HUNG_AFTER = 5
HUNG_AFTER_WHILE_LOADING = 30

# For a call to a worker that does answer pings.
CALL_TIMEOUT = 120


class WorkerProcess:
    """A running worker."""

    def __init__(self, process: Process, channel: Channel[Worker]) -> None:
        self.channel = channel
        self.last_metrics = Metrics()
        self.hung_after: float = HUNG_AFTER_WHILE_LOADING
        self.is_late = asyncio.Event()
        self._process = process
        self._calls: set[asyncio.Task[Any]] = set()

    @staticmethod
    async def spawn(inherited_descriptors: Iterable[int]) -> "WorkerProcess":
        our_end, their_end = socket.socketpair()
        try:
            with their_end:
                command = [sys.executable, "-m", "edge", "--as-worker", str(their_end.fileno())]
                descriptors = [their_end.fileno(), *inherited_descriptors]
                process = await asyncio.create_subprocess_exec(*command, pass_fds=descriptors)
        except BaseException:
            our_end.close()
            raise

        reader, writer = await asyncio.open_connection(sock=our_end)
        return WorkerProcess(process, Channel[Worker](reader, writer))

    def begin_call(
        self,
        method: Callable[Concatenate[Worker, Arguments], Awaitable[None]],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> asyncio.Task[bool]:
        """The task says whether the call worked. Calls arrive in the order of their beginning."""

        async def call_or_kill() -> bool:
            try:
                async with asyncio.timeout(CALL_TIMEOUT):
                    await self.channel.call(method, *args, **kwargs)
            except (TimeoutError, ConnectionError, RefusalError, MemoryError):
                # A worker that has missed a change must not go on answering.
                self.kill()
                return False
            return True

        call = asyncio.create_task(call_or_kill())
        self._keep_until_done(call)
        return call

    async def wait_unless_late(self, call: asyncio.Task[Any]) -> None:
        """The call goes on either way."""
        becomes_late = asyncio.create_task(self.is_late.wait())
        try:
            await asyncio.wait([call, becomes_late], return_when=asyncio.FIRST_COMPLETED)
        finally:
            becomes_late.cancel()

    async def refresh_metrics(self) -> None:
        async def fetch() -> None:
            with suppress(ConnectionError, RefusalError):
                self.last_metrics = await self.channel.call(Worker.own_metrics)

        if not self.is_late.is_set():
            call = asyncio.create_task(fetch())
            self._keep_until_done(call)
            await self.wait_unless_late(call)

    async def ping(self) -> bool:
        """Says whether it answered. If it hangs, it is killed."""
        answer = self.begin_call(Worker.ping)
        # Intervals are counted, not measured, so that a pause of our own is not held against it.
        silent_seconds = 0.0
        while True:
            await asyncio.wait([answer], timeout=PING_INTERVAL)
            if answer.done():
                self.is_late.clear()
                return answer.result()

            silent_seconds += PING_INTERVAL
            if silent_seconds >= LATE_AFTER:
                self.is_late.set()
            if silent_seconds >= self.hung_after:
                log.warning("a worker has not answered for %g s, and is killed", silent_seconds)
                self.kill()
                return False

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            self._process.kill()

    async def exit_status(self) -> int:
        return await self._process.wait()

    def _keep_until_done(self, call: asyncio.Task[Any]) -> None:
        self._calls.add(call)
        call.add_done_callback(self._calls.discard)
