"""The further workers, as the main process sees them: started, kept in step, and replaced."""

import asyncio
import logging
import socket
import sys
from asyncio.subprocess import Process
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Concatenate, ParamSpec

from edge.app.channel import Channel
from edge.app.worker import Worker
from edge.config.model import Config
from edge.errors import RefusalError
from edge.metrics import Metrics
from edge.server.state import ServerState
from edge.sync.tasks import cancel_and_wait

log = logging.getLogger(__name__)

Arguments = ParamSpec("Arguments")

ANSWER_TIMEOUT = 30
METRICS_TIMEOUT = 2
RESTART_DELAY = 0.5


class _WorkerProcess:
    """One worker, and the means to call it and to end it."""

    def __init__(self, process: Process, channel: Channel[Worker]) -> None:
        self.process = process
        self.channel = channel
        self.last_metrics: Metrics | None = None

    async def call_or_kill(
        self,
        method: Callable[Concatenate[Worker, Arguments], Awaitable[None]],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> None:
        """A worker that has missed a change must not go on answering."""
        try:
            async with asyncio.timeout(ANSWER_TIMEOUT):
                await self.channel.call(method, *args, **kwargs)
        except (TimeoutError, ConnectionError, RefusalError):
            self.kill()

    async def refresh_metrics(self) -> None:
        with suppress(TimeoutError, ConnectionError):
            async with asyncio.timeout(METRICS_TIMEOUT):
                self.last_metrics = await self.channel.call(Worker.own_metrics)

    def kill(self) -> None:
        with suppress(ProcessLookupError):
            self.process.kill()


class WorkerPool:
    """Keeps a number of workers running, each with the main process's config and flags."""

    def __init__(self, state: ServerState, get_config: Callable[[], Config]) -> None:
        self.change_lock = asyncio.Lock()
        """Held while all workers take a change, so that one which is starting cannot miss it."""
        self._state = state
        self._get_config = get_config
        self._workers: set[_WorkerProcess] = set()
        self._supervisors: list[asyncio.Task[None]] = []

    def start(self, count: int) -> None:
        self._supervisors = [asyncio.create_task(self._keep_one_running()) for _ in range(count)]

    async def stop(self, timeout: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                await self.call_all(Worker.stop)
        await cancel_and_wait(self._supervisors)

    async def call_all(
        self,
        method: Callable[Concatenate[Worker, Arguments], Awaitable[None]],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> None:
        calls = [worker.call_or_kill(method, *args, **kwargs) for worker in self._workers]
        await asyncio.gather(*calls)

    def call_all_without_waiting(
        self,
        method: Callable[Concatenate[Worker, Arguments], Awaitable[None]],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> None:
        for worker in self._workers:
            worker.channel.call_without_waiting(method, *args, **kwargs)

    async def collect_metrics(self) -> list[Metrics]:
        """A worker that is slow to answer counts with its last values."""
        await asyncio.gather(*(worker.refresh_metrics() for worker in self._workers))
        return [worker.last_metrics for worker in self._workers if worker.last_metrics]

    async def _keep_one_running(self) -> None:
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
        """Gives the worker's exit status, once it has ended."""
        worker = await _spawn()
        serving = asyncio.create_task(worker.channel.serve(self._state.sync))
        try:
            # It takes a moment to load, and changes need not wait for that.
            await worker.call_or_kill(Worker.ping)
            await self._add(worker)
            await serving
        finally:
            self._workers.discard(worker)
            if worker.last_metrics:
                # Counters must not fall when a worker goes.
                self._state.metrics.add_all(worker.last_metrics, counters_only=True)
            worker.kill()
            status = await worker.process.wait()
        return status

    async def _add(self, worker: _WorkerProcess) -> None:
        async with self.change_lock:
            documents = {}
            for name, environment in self._state.environments.items():
                if environment.snapshot:
                    documents[name] = environment.snapshot.document

            self._workers.add(worker)
            await worker.call_or_kill(Worker.start, self._get_config(), documents)


async def _spawn() -> _WorkerProcess:
    our_end, their_end = socket.socketpair()
    with their_end:
        descriptor = their_end.fileno()
        command = [sys.executable, "-m", "edge.app", str(descriptor)]
        process = await asyncio.create_subprocess_exec(*command, pass_fds=[descriptor])
    reader, writer = await asyncio.open_connection(sock=our_end)
    return _WorkerProcess(process, Channel[Worker](reader, writer))
