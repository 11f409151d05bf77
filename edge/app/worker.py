"""A further worker. It serves on the shared port, and leaves all else to the main process."""

import signal
import socket
import sys
from functools import partial
from typing import Any, cast

from edge.app import process
from edge.app.channel import Channel
from edge.app.serving_process import ServingProcess
from edge.config.model import Config
from edge.engine.document import Document
from edge.metrics import Metrics
from edge.server.state import SyncControl


class _RemoteControl:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel

    def __getattr__(self, method: str) -> Any:
        return partial(self._channel.call, method)


class _Worker(ServingProcess):
    serves_ops_port = False

    async def adopt(self, name: str, document: Document) -> None:
        if environment := self.state.environments.get(name):
            await environment.adopt(document)

    async def announce(self, name: str) -> None:
        if environment := self.state.environments.get(name):
            self.state.hub.announce(environment)

    async def revoke(self, tokens: list[str]) -> None:
        self.state.revoke(tokens)

    async def reload(self, config: Config) -> None:
        process.set_up_logs(config)
        await super().reload(config)


class _Newcomer:
    channel: Channel

    async def loaded(self) -> None:
        """Answering is all that is asked."""

    async def join(self, config: Config, documents: dict[str, Document]) -> None:
        process.set_up_logs(config)
        worker = self.channel.target = _Worker(
            config, cast(SyncControl, _RemoteControl(self.channel)), Metrics()
        )
        for name, document in documents.items():
            await worker.adopt(name, document)
            await worker.announce(name)
        await worker.start()


async def _follow(descriptor: int) -> None:
    newcomer = _Newcomer()
    newcomer.channel = await Channel.over(socket.socket(fileno=descriptor), newcomer)
    await newcomer.channel.run()


if __name__ == "__main__":
    # A terminal or an init system signals the whole group; the main process leads the drain.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    process.run(_follow(int(sys.argv[1])))
