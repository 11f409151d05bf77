"""The main process: it serves, and it alone talks to upstreams. Any other workers follow it."""

import asyncio
import time

from msgspec import structs

from edge.app.serving_process import ServingProcess
from edge.app.worker import Worker
from edge.app.worker_pool import WorkerPool
from edge.config.model import Config
from edge.engine.document import Document
from edge.environment.state import Environment
from edge.metrics import Metrics
from edge.sync.environment_sync import SyncCallbacks
from edge.sync.manager import SyncManager

# The share of `drain_timeout` in which the workers must have stopped.
WORKERS_SHARE = 0.6


class Edge(ServingProcess):
    """A whole instance of Flag Edge."""

    def __init__(self, config: Config) -> None:
        metrics = Metrics()
        callbacks = SyncCallbacks(
            publish=self._publish, revoke=self._revoke, collect_metrics=self._collect_metrics
        )
        self.sync = SyncManager(callbacks, metrics)
        super().__init__(config, self.sync, metrics)
        self.workers = WorkerPool(self.state, self._config_for_workers)

    async def start(self) -> None:
        await super().start()
        self.sync.configure(self.state.config, self.state.environments)
        self.workers.start(self.state.config.server.workers - 1)

    async def reload(self, config: Config) -> None:
        """Raises ConfigError before it has changed anything."""
        async with self.workers.change_lock:
            await super().reload(config)
            self.sync.configure(self.state.config, self.state.environments)
            await self.workers.call_all(Worker.reload, self._config_for_workers())

    async def drain(self) -> None:
        await super().drain()
        await self.workers.call_all(Worker.drain)

    async def stop(self) -> None:
        timeout = self.state.config.server.drain_timeout
        deadline = time.monotonic() + timeout
        await asyncio.gather(super().stop(), self.workers.stop(timeout * WORKERS_SHARE))
        await self.sync.stop(deadline - time.monotonic())

    async def _publish(self, environment: Environment, document: Document) -> bool:
        if environment.serves(document):
            return False

        async with self.workers.change_lock:
            await asyncio.gather(
                environment.update(document),
                self.workers.call_all(Worker.update, environment.name, document),
            )
            # Only once every worker has it, as the fetch that an event causes may land on any.
            self.state.hub.announce(environment)
            await self.workers.call_all(Worker.announce, environment.name)
        return True

    def _revoke(self, tokens: list[str]) -> None:
        self.state.revoke(tokens)
        self.workers.call_all_without_waiting(Worker.revoke, tokens)

    async def _collect_metrics(self) -> list[Metrics]:
        own = await self.own_metrics()
        return [own, *await self.workers.collect_metrics()]

    def _config_for_workers(self) -> Config:
        """With the ports that were picked, if the config left that to the system."""
        config = self.state.config
        server = structs.replace(config.server, port=self.port, tls_port=self.tls_port or None)
        return structs.replace(config, server=server)
