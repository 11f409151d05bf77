"""A further worker. It serves on the shared port, and leaves all else to the main process."""

import asyncio
import signal
import socket

from edge.app import runtime
from edge.app.channel import Channel
from edge.app.serving_process import ServingProcess
from edge.config.model import Config
from edge.engine.document import Document
from edge.engine.scope import Scope
from edge.environment.status import SyncStatus
from edge.environment.usage import Usage
from edge.metrics import Metrics
from edge.server.state import SyncControl


class _SyncInMainProcess:
    """A `SyncControl` that passes each call on."""

    def __init__(self, channel: Channel[SyncControl]) -> None:
        self._channel = channel

    async def report_usage(self, environment: str, usage: Usage) -> None:
        await self._channel.call(SyncControl.report_usage, environment, usage)

    async def check_token(self, token: str) -> tuple[str, Scope] | None:
        return await self._channel.call(SyncControl.check_token, token)

    async def refresh(self, environment: str) -> bool:
        return await self._channel.call(SyncControl.refresh, environment)

    async def goals(self, environment: str, key: str) -> bytes:
        return await self._channel.call(SyncControl.goals, environment, key)

    async def statuses(self) -> dict[str, SyncStatus]:
        return await self._channel.call(SyncControl.statuses)

    async def total_metrics(self) -> Metrics:
        return await self._channel.call(SyncControl.total_metrics)


class Worker:
    """What the main process may ask of a worker. `start` comes before all but `ping`."""

    _process: ServingProcess

    def __init__(self, sync: SyncControl) -> None:
        self._sync = sync

    async def ping(self) -> None:
        """Answering is all that is asked."""

    async def start(self, config: Config, documents: dict[str, Document]) -> None:
        runtime.set_up_logs(config)
        self._process = ServingProcess(config, self._sync, Metrics())
        self._process.serves_ops_port = False
        for name, document in documents.items():
            await self.update(name, document)
            await self.announce(name)
        await self._process.start()

    async def update(self, name: str, document: Document) -> None:
        environment = self._process.state.environments.get(name)
        if environment:
            await environment.update(document)

    async def announce(self, name: str) -> None:
        environment = self._process.state.environments.get(name)
        if environment:
            self._process.state.hub.announce(environment)

    async def revoke(self, tokens: list[str]) -> None:
        self._process.state.revoke(tokens)

    async def reload(self, config: Config) -> None:
        runtime.set_up_logs(config)
        await self._process.reload(config)

    async def own_metrics(self) -> Metrics:
        return await self._process.own_metrics()

    async def drain(self) -> None:
        await self._process.drain()

    async def stop(self) -> None:
        await self._process.stop()


def main(descriptor: int) -> None:
    """Runs a worker on its end of a socket pair, until the main process has gone."""
    # A terminal or an init system signals the whole group, but the main process leads the drain.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    runtime.run(_follow_main_process(descriptor))


async def _follow_main_process(descriptor: int) -> None:
    reader, writer = await asyncio.open_connection(sock=socket.socket(fileno=descriptor))
    channel = Channel[SyncControl](reader, writer)
    await channel.serve(Worker(_SyncInMainProcess(channel)))
