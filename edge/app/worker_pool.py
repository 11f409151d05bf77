"""The other workers, as the main process sees them: started, kept in step, and replaced."""

import asyncio
import logging
import socket
import sys
from asyncio.subprocess import Process
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from edge.app.channel import Channel
from edge.config.model import Config
from edge.errors import RefusalError
from edge.metrics import Metrics
from edge.server.state import ServerState, SyncControl

log = logging.getLogger(__name__)

ANSWER_TIMEOUT = 30
TALLY_TIMEOUT = 2
RESTART_DELAY = 0.5


class WorkerPool:
    def __init__(
        self, control: SyncControl, state: ServerState, config: Callable[[], Config]
    ) -> None:
        self.in_step = asyncio.Lock()
        """Held while all workers take a change, so that one which is joining cannot miss it."""
        self._control = control
        self._state = state
        self._config = config
        self._workers: dict[Channel, Process] = {}
        self._last_tallies: dict[Channel, Metrics] = {}
        self._keepers: list[asyncio.Task[None]] = []

    def start(self, count: int) -> None:
        self._keepers = [asyncio.create_task(self._keep_one()) for _ in range(count)]

    async def stop(self, timeout: float) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self.tell("stop"), timeout)
        for keeper in self._keepers:
            keeper.cancel()
        await asyncio.gather(*self._keepers, return_exceptions=True)

    async def tell(self, method: str, *arguments: object) -> None:
        await asyncio.gather(
            *(self._ask(*worker, method, *arguments) for worker in self._workers.items())
        )

    def notify(self, method: str, *arguments: object) -> None:
        for channel in self._workers:
            channel.notify(method, *arguments)

    async def tallies(self) -> list[Metrics]:
        async def refresh(channel: Channel) -> None:
            with suppress(TimeoutError, ConnectionError):
                self._last_tallies[channel] = await asyncio.wait_for(
                    channel.call("tally"), TALLY_TIMEOUT
                )

        await asyncio.gather(*map(refresh, self._workers))
        return list(self._last_tallies.values())

    async def _ask(
        self, channel: Channel, process: Process, method: str, *arguments: object
    ) -> Any:
        try:
            return await asyncio.wait_for(channel.call(method, *arguments), ANSWER_TIMEOUT)
        except (TimeoutError, ConnectionError, RefusalError):
            # One that is out of step must not go on answering.
            _kill(process)

    async def _keep_one(self) -> None:
        while not self._state.draining:
            try:
                status = await self._run_one()
            except OSError as error:
                log.error("a worker could not be started: %s", error)
            else:
                if not self._state.draining:
                    log.warning("a worker ended with status %d, and is being replaced", status)
            await asyncio.sleep(RESTART_DELAY)

    async def _run_one(self) -> int:
        ours, theirs = socket.socketpair()
        with theirs:
            command = (sys.executable, "-m", "edge.app.worker", str(theirs.fileno()))
            process = await asyncio.create_subprocess_exec(*command, pass_fds=[theirs.fileno()])
        channel = await Channel.over(ours, self._control)
        listening = asyncio.create_task(channel.run())
        try:
            # It takes a moment to load, and changes need not wait for that.
            await self._ask(channel, process, "loaded")
            async with self.in_step:
                served = self._state.environments.items()
                documents = {name: it.snapshot.document for name, it in served if it.snapshot}
                self._workers[channel] = process
                await self._ask(channel, process, "join", self._config(), documents)
            await listening
        finally:
            self._workers.pop(channel, None)
            if last := self._last_tallies.pop(channel, None):
                # Counters must not fall when a worker goes.
                self._state.tally.absorb(last, counters_only=True)
            _kill(process)
            await process.wait()
        return process.returncode or 0


def _kill(process: Process) -> None:
    with suppress(ProcessLookupError):
        process.kill()
