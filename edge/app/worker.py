"""A further worker. It serves on the shared port, and leaves all else to the main process."""

import asyncio
import signal
import socket
from collections.abc import Awaitable, Callable
from typing import Concatenate, ParamSpec, TypeVar

from edge.app import runtime
from edge.app.channel import Channel
from edge.app.serving_process import ServingProcess
from edge.app.setup import Setup, SetupSources
from edge.engine.document import Document
from edge.engine.scope import Scope
from edge.engine.types import Context
from edge.environment.status import SyncStatus
from edge.environment.usage import Usage
from edge.errors import RefusalError
from edge.metrics import ActivitySample, Metrics
from edge.refused_keys import Cause
from edge.server.sockets import Endpoint
from edge.server.state import SyncControl
from edge.timeline.entries import Entry
from edge.timeline.hits import Hits

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _SyncInMainProcess:
    """A `SyncControl` that passes each call on."""

    def __init__(self, channel: Channel[SyncControl]) -> None:
        self._channel = channel

    async def report_usage(self, environment: str, usage: Usage) -> None:
        await self._call(SyncControl.report_usage, environment, usage)

    async def check_token(self, token: str) -> tuple[str, Scope] | None:
        return await self._call(SyncControl.check_token, token)

    async def note_refused(self, key: str) -> tuple[Cause, str]:
        return await self._call(SyncControl.note_refused, key)

    async def good_tokens(self) -> dict[str, tuple[str, Scope]]:
        return await self._call(SyncControl.good_tokens)

    async def refresh(self, environment: str) -> bool:
        return await self._call(SyncControl.refresh, environment)

    async def goals(self, environment: str, key: str) -> bytes:
        return await self._call(SyncControl.goals, environment, key)

    async def statuses(self) -> dict[str, SyncStatus]:
        return await self._call(SyncControl.statuses)

    async def total_metrics(self) -> Metrics:
        return await self._call(SyncControl.total_metrics)

    async def timeline(self, environment: str) -> tuple[float, list[Entry]]:
        return await self._call(SyncControl.timeline, environment)

    async def hits(self, environment: str, context: Context, scope: Scope) -> Hits:
        return await self._call(SyncControl.hits, environment, context, scope)

    async def activity(self) -> list[ActivitySample]:
        return await self._call(SyncControl.activity)

    async def _call(
        self,
        method: Callable[Concatenate[SyncControl, Arguments], Awaitable[Result]],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        try:
            return await self._channel.call(method, *args, **kwargs)
        except ConnectionError:
            raise RefusalError(503, "the main process has ended; try again") from None


class Worker:
    """What the main process may ask of a worker. `start` comes before all but `ping`."""

    _process: ServingProcess

    def __init__(self, sync: SyncControl) -> None:
        self._sync = sync
        self._metrics = Metrics()
        self._has_started = False
        # The main process does not wait for a worker that is late, so changes can pile up here.
        self._in_order = asyncio.Lock()

    async def ping(self) -> None:
        """Answering is all that is asked."""

    async def start(
        self, sources: SetupSources, documents: dict[str, Document], endpoints: list[Endpoint]
    ) -> None:
        async with self._in_order:
            setup = await self._load(sources)
            self._process = ServingProcess(setup, self._sync, self._metrics)
            for name, document in documents.items():
                await setup.environments[name].update(document)
                self._process.announce(name, refetch=False)

        # The changes that have come meanwhile go first, so that it never serves old flags.
        async with self._in_order:
            self._process.serve(endpoints)
            self._has_started = True

    async def update(self, name: str, document: Document) -> None:
        async with self._in_order:
            environment = self._process.state.environments.get(name)
            if environment:
                await environment.update(document)

    async def announce(self, name: str, *, refetch: bool) -> None:
        async with self._in_order:
            self._process.announce(name, refetch=refetch)

    async def reload(self, sources: SetupSources) -> None:
        async with self._in_order:
            await self._process.switch_to(await self._load(sources))

    async def forget_tokens(self) -> None:
        if self._has_started:
            self._process.state.keys.forget_tokens()

    async def own_metrics(self) -> Metrics:
        if self._has_started:
            return self._process.own_metrics()
        return Metrics()

    async def drain(self) -> None:
        async with self._in_order:
            await self._process.drain()

    async def stop(self) -> None:
        if self._has_started:
            await self._process.stop()

    async def _load(self, sources: SetupSources) -> Setup:
        runtime.set_up_logs(sources.config)
        # In a thread, as a plug-in may take long to import, and pings must be answered.
        return await asyncio.to_thread(Setup, sources, self._metrics)


def main(descriptor: int) -> None:
    """Runs a worker on its end of a socket pair, until the main process has gone."""
    # A terminal or an init system signals the whole group, but the main process leads the drain.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    runtime.run(_follow_main_process(descriptor))


async def _follow_main_process(descriptor: int) -> None:
    reader, writer = await asyncio.open_connection(sock=socket.socket(fileno=descriptor))
    channel = Channel[SyncControl](reader, writer)
    worker = Worker(_SyncInMainProcess(channel))
    await channel.serve(worker)
    # A main process that was killed has not asked for this.
    await worker.stop()
