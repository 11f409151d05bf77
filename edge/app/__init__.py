"""The one place that wires the parts together."""

import asyncio
import time

from msgspec import structs

from edge.app.serving_process import ServingProcess, check_resources, new_environment
from edge.app.worker_pool import WorkerPool
from edge.config.model import Config
from edge.engine.document import Document
from edge.environment.state import Environment
from edge.metrics import Metrics
from edge.sync.environment_sync import SyncCallbacks
from edge.sync.manager import SyncManager

__all__ = ["Edge", "check_resources", "new_environment"]


class Edge(ServingProcess):
    """The main process. It serves, and it alone talks to upstreams; any other workers follow it."""

    def __init__(self, config: Config) -> None:
        tally = Metrics()
        self.sync = SyncManager(SyncCallbacks(self._publish, self._revoke, self._tallies), tally)
        super().__init__(config, self.sync, tally)
        self.crew = WorkerPool(self.sync, self.state, self._config_for_workers)

    async def start(self) -> None:
        await super().start()
        self.sync.configure(self.state.config, self.state.environments)
        self.crew.start(self.state.config.server.workers - 1)

    async def reload(self, config: Config) -> None:
        """Raises ConfigError before it has changed anything."""
        async with self.crew.in_step:
            await super().reload(config)
            self.sync.configure(self.state.config, self.state.environments)
            await self.crew.tell("reload", self._config_for_workers())

    async def drain(self) -> None:
        await super().drain()
        await self.crew.tell("drain")

    async def stop(self) -> None:
        deadline = time.monotonic() + (timeout := self.state.config.server.drain_timeout)
        await asyncio.gather(super().stop(), self.crew.stop(timeout * 0.6))
        await self.sync.stop(deadline - time.monotonic())

    async def _publish(self, environment: Environment, document: Document) -> bool:
        if environment.serves(document):
            return False
        async with self.crew.in_step:
            await asyncio.gather(
                environment.adopt(document), self.crew.tell("adopt", environment.name, document)
            )
            # Only once every worker has it, as the fetch that an event causes may land on any of them.
            self.state.hub.announce(environment)
            await self.crew.tell("announce", environment.name)
        return True

    def _revoke(self, tokens: list[str]) -> None:
        self.state.revoke(tokens)
        self.crew.notify("revoke", tokens)

    async def _tallies(self) -> list[Metrics]:
        return [await self.tally(), *await self.crew.tallies()]

    def _config_for_workers(self) -> Config:
        """With the ports that were picked, if the config left that to the system."""
        config = self.state.config
        server = structs.replace(config.server, port=self.port, tls_port=self.tls_port or None)
        return structs.replace(config, server=server)
