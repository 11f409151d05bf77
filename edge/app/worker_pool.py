"""The further workers, as the main process sees them: started, kept in step, and replaced."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from typing import Concatenate, ParamSpec, TypeAlias

from edge.app.setup import SetupSources
from edge.app.worker import Worker
from edge.app.worker_process import HUNG_AFTER, PING_INTERVAL, WorkerProcess
from edge.engine.document import Document
from edge.jobs import Jobs
from edge.metrics import WORKER_RESTARTS, Metrics
from edge.server.http.sockets import Endpoint
from edge.server.state import ServerState
from edge.tasks import cancel_and_wait

log = logging.getLogger(__name__)

Arguments = ParamSpec("Arguments")

LateCalls: TypeAlias = list[asyncio.Task[bool]]
"""Calls that were not waited for, as their workers were late. Each says whether it worked."""

RESTART_DELAY = 0.5
HUNG_AFTER_WHILE_STOPPING = 2


class WorkerPool:
    """Keeps a number of workers running, each with the main process's config and flags."""

    def __init__(self, state: ServerState, setup_sources: SetupSources) -> None:
        self.change_lock = asyncio.Lock()
        """Held while all workers take a change, so that one which is starting cannot miss it."""
        self.setup_sources = setup_sources
        """What the next worker starts from."""
        self._state = state
        self._endpoints: list[Endpoint] = []
        self._workers: set[WorkerProcess] = set()
        self._jobs = Jobs(state.metrics)

    def start(self, count: int, endpoints: list[Endpoint]) -> None:
        self._endpoints = endpoints
        for number in range(1, count + 1):
            self._jobs.run(f"worker {number}", self._keep_one_running)

    async def stop(self, timeout: float) -> None:
        calls = []
        for worker in self._workers:
            worker.hung_after = HUNG_AFTER_WHILE_STOPPING
            calls.append(worker.begin_call(Worker.stop))

        if calls:
            await asyncio.wait(calls, timeout=timeout)
        await self._jobs.stop()

    async def call_all(
        self,
        method: Callable[Concatenate[Worker, Arguments], Awaitable[None]],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> LateCalls:
        """Waits for every worker but those that are late, so that one that hangs holds none up."""
        calls = {worker: worker.begin_call(method, *args, **kwargs) for worker in self._workers}
        for worker, call in calls.items():
            await worker.wait_unless_late(call)
        return [call for call in calls.values() if not call.done()]

    async def update_in_turn(self, name: str, document: Document) -> LateCalls:
        """Gives the flags to one worker after another, so that each sees what memory is left."""
        calls = []
        for worker in list(self._workers):
            calls.append(worker.begin_call(Worker.update, name, document))
            await worker.wait_unless_late(calls[-1])
        return [call for call in calls if not call.done()]

    def call_all_without_waiting(
        self,
        method: Callable[Concatenate[Worker, Arguments], Awaitable[None]],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> None:
        for worker in self._workers:
            worker.begin_call(method, *args, **kwargs)

    async def refresh_metrics(self) -> None:
        await asyncio.gather(*(worker.refresh_metrics() for worker in self._workers))

    def add_metrics_to(self, totals: Metrics) -> None:
        """A worker that is late counts with its last counters, but not as one that is serving."""
        for worker in self._workers:
            totals.add_all(worker.last_metrics, counters_only=worker.is_late.is_set())

    async def _keep_one_running(self) -> None:
        while not self._state.draining:
            try:
                status = await self._run_one()
            except OSError as error:
                log.error("a worker could not be started: %s", error)
            else:
                if not self._state.draining:
                    self._state.metrics.add(WORKER_RESTARTS)
                    log.warning("a worker ended with status %d, and is being replaced", status)
            await asyncio.sleep(RESTART_DELAY)

    async def _run_one(self) -> int:
        """Gives the worker's exit status, once it has ended."""
        descriptors: list[int] = []
        for endpoint in self._endpoints:
            descriptors += endpoint.descriptors
        worker = await WorkerProcess.spawn(descriptors)

        serving = asyncio.create_task(worker.channel.serve(self._state.services))
        try:
            # A worker takes a moment to load, and changes need not wait for that.
            if await worker.ping():
                await self._watch(worker)
        finally:
            self._workers.discard(worker)
            # Counters must not fall when a worker goes.
            self._state.metrics.add_all(worker.last_metrics, counters_only=True)
            worker.kill()
            await cancel_and_wait([serving])
            status = await worker.exit_status()
        return status

    async def _watch(self, worker: WorkerProcess) -> None:
        """Sets it to work, and returns when it has ended or hangs."""
        async with self.change_lock:
            if self._state.draining:
                return
            documents = {}
            for name, environment in self._state.environments.items():
                if environment.snapshot:
                    documents[name] = environment.snapshot.document

            worker.hung_after = HUNG_AFTER
            worker.begin_call(Worker.start, self.setup_sources, documents, self._endpoints)
            # These calls go before it begins to serve, as it takes its calls in order.
            for name, environment in self._state.environments.items():
                if environment.verifier and environment.verifier.key_set:
                    worker.begin_call(Worker.use_keys, name, environment.verifier.key_set)
            self._workers.add(worker)

        while await worker.ping():
            await asyncio.sleep(PING_INTERVAL)
