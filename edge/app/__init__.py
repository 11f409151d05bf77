"""The one place that wires the parts together."""

import asyncio
import time

from msgspec import structs

from edge.app.crew import Crew
from edge.app.node import Node, check_resources, new_environment
from edge.config.model import Config
from edge.engine.document import Document
from edge.environment import Environment
from edge.metrics import Metrics
from edge.sync.link import Audience
from edge.sync.links import Links

__all__ = ["Edge", "check_resources", "new_environment"]


class Edge(Node):
    """The main process. It serves, and it alone talks to upstreams; any other workers follow it."""

    def __init__(self, config: Config) -> None:
        tally = Metrics()
        self.links = Links(Audience(self._publish, self._revoke, self._tallies), tally)
        super().__init__(config, self.links, tally)
        self.crew = Crew(self.links, self.site, self._config_for_workers)

    async def start(self) -> None:
        await super().start()
        self.links.configure(self.site.config, self.site.environments)
        self.crew.start(self.site.config.server.workers - 1)

    async def reload(self, config: Config) -> None:
        """Raises ConfigError before it has changed anything."""
        async with self.crew.in_step:
            await super().reload(config)
            self.links.configure(self.site.config, self.site.environments)
            await self.crew.tell("reload", self._config_for_workers())

    async def drain(self) -> None:
        await super().drain()
        await self.crew.tell("drain")

    async def stop(self) -> None:
        deadline = time.monotonic() + (timeout := self.site.config.server.drain_timeout)
        await asyncio.gather(super().stop(), self.crew.stop(timeout * 0.6))
        await self.links.stop(deadline - time.monotonic())

    async def _publish(self, environment: Environment, document: Document) -> bool:
        if environment.serves(document):
            return False
        async with self.crew.in_step:
            await asyncio.gather(environment.adopt(document), self.crew.tell("adopt", environment.name, document))
            # Only once every worker has it, as the fetch that an event causes may land on any of them.
            self.site.hub.announce(environment)
            await self.crew.tell("announce", environment.name)
        return True

    def _revoke(self, tokens: list[str]) -> None:
        self.site.revoke(tokens)
        self.crew.notify("revoke", tokens)

    async def _tallies(self) -> list[Metrics]:
        return [await self.tally(), *await self.crew.tallies()]

    def _config_for_workers(self) -> Config:
        """With the ports that were picked, if the config left that to the system."""
        config = self.site.config
        server = structs.replace(config.server, port=self.port, tls_port=self.tls_port or None)
        return structs.replace(config, server=server)
