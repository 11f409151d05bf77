"""Runs the server as a process: logs, signals, and reloads of the config."""

import asyncio
import logging
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

from edge.app import Edge, runtime
from edge.config.toml import LoadedConfig
from edge.errors import EdgeError
from edge.metrics import CONFIG_FAILED
from edge.sync.watch import stamps_of, until_changed

log = logging.getLogger(__name__)

# What a bad config lacks may be a file that is not watched yet, so it is tried again this often.
RETRY_INTERVAL = 5

Loader: TypeAlias = Callable[[], LoadedConfig]


def serve(loader: Loader, on_start: Callable[[int], None] | None = None) -> None:
    """Serves until a signal says to stop. `on_start` is given the port."""
    loaded = loader()
    _set_up_logs(loaded)
    runtime.run(_serve_until_stopped(loader, loaded, on_start))


def _set_up_logs(loaded: LoadedConfig) -> None:
    runtime.set_up_logs(loaded.config)
    for warning in loaded.warnings:
        log.warning("%s", warning)


async def _serve_until_stopped(
    loader: Loader, loaded: LoadedConfig, on_start: Callable[[int], None] | None
) -> None:
    stop_signals = asyncio.Queue[int]()
    reload_requested = asyncio.Event()
    loop = asyncio.get_running_loop()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop_signals.put_nowait, number)
    loop.add_signal_handler(signal.SIGHUP, reload_requested.set)

    edge = Edge(loaded.config)
    await edge.start()
    reloader = _Reloader(edge, loader, loaded, requested=reload_requested)
    reloading = asyncio.create_task(reloader.run())
    try:
        if on_start:
            on_start(edge.port)
        if await stop_signals.get() == signal.SIGTERM:
            # Load balancers need a moment to stop sending. Ctrl-C or a second signal cuts it short.
            await edge.drain()
            with suppress(TimeoutError):
                await asyncio.wait_for(stop_signals.get(), edge.state.config.server.drain_delay)
    finally:
        reloading.cancel()
        await edge.stop()


class _Reloader:
    """Reloads the config when that is requested, or when one of its files has changed."""

    def __init__(
        self, edge: Edge, loader: Loader, loaded: LoadedConfig, *, requested: asyncio.Event
    ) -> None:
        self._edge = edge
        self._loader = loader
        self._requested = requested
        self._stamps = stamps_of(loaded.files)
        self._has_failed = False

    async def run(self) -> None:
        while True:
            await self._until_due()
            await self._reload()
            self._edge.state.metrics.set(CONFIG_FAILED, value=self._has_failed)

    async def _until_due(self) -> None:
        causes = [
            asyncio.create_task(self._requested.wait()),
            asyncio.create_task(until_changed(self._stamps)),
        ]
        timeout = RETRY_INTERVAL if self._has_failed else None
        try:
            await asyncio.wait(causes, return_when=asyncio.FIRST_COMPLETED, timeout=timeout)
        finally:
            for cause in causes:
                cause.cancel()
        self._requested.clear()

    async def _reload(self) -> None:
        # Taken before the read, so that a change during the read is not missed.
        stamps = stamps_of(self._stamps)
        is_retry = self._has_failed and stamps == self._stamps
        self._stamps = stamps

        try:
            loaded = await asyncio.to_thread(self._loader)
            await self._edge.reload(loaded.config)
        except EdgeError as error:
            self._has_failed = True
            if not is_retry:
                log.error(
                    "the new config was not applied, and the old one stays in force: %s", error
                )
            return

        self._has_failed = False
        _set_up_logs(loaded)
        log.info("the config was reloaded")
        self._stamps = {
            path: stamps.get(path) or stamp for path, stamp in stamps_of(loaded.files).items()
        }
