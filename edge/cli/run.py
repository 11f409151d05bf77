"""Runs the server as a process: event loop, logs, signals and reloads."""

import asyncio
import logging
import signal
from collections.abc import Callable
from contextlib import suppress

from edge import metrics
from edge.app import Edge, process
from edge.config.toml import LoadedConfig
from edge.errors import EdgeError
from edge.sync.files import stamps, until_changed

log = logging.getLogger(__name__)


def serve(
    loader: Callable[[], LoadedConfig], on_start: Callable[[int], None] | None = None
) -> None:
    loaded = loader()
    _set_up_logs(loaded)
    process.run(_until_stopped(loader, loaded, on_start))


def _set_up_logs(loaded: LoadedConfig) -> None:
    process.set_up_logs(loaded.config)
    for warning in loaded.warnings:
        log.warning("%s", warning)


async def _until_stopped(
    loader: Callable[[], LoadedConfig], loaded: LoadedConfig, on_start: Callable[[int], None] | None
) -> None:
    loop, stops, hung_up = asyncio.get_running_loop(), asyncio.Queue[int](), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stops.put_nowait, number)
    loop.add_signal_handler(signal.SIGHUP, hung_up.set)
    edge = Edge(loaded.config)
    await edge.start()
    reloads = asyncio.create_task(_follow_config(edge, loader, loaded, hung_up))
    try:
        if on_start:
            on_start(edge.port)
        if await stops.get() == signal.SIGTERM:
            # Load balancers need a moment to stop sending. Ctrl-C, or a second signal, does not wait.
            await edge.drain()
            with suppress(TimeoutError):
                await asyncio.wait_for(stops.get(), edge.state.config.server.drain_delay)
    finally:
        reloads.cancel()
        await edge.stop()


async def _follow_config(
    edge: Edge, loader: Callable[[], LoadedConfig], loaded: LoadedConfig, hung_up: asyncio.Event
) -> None:
    seen, failed = stamps(loaded.files), False
    while True:
        causes = [
            asyncio.create_task(hung_up.wait()),
            asyncio.create_task(until_changed(loaded.files, seen)),
        ]
        try:
            # What a bad config lacks may be a file that is not watched yet.
            await asyncio.wait(
                causes, return_when=asyncio.FIRST_COMPLETED, timeout=5 if failed else None
            )
        finally:
            for cause in causes:
                cause.cancel()
        hung_up.clear()
        before = dict(zip(loaded.files, stamps(loaded.files), strict=True))
        is_news = not failed or list(before.values()) != seen
        try:
            fresh = await asyncio.to_thread(loader)
            await edge.reload(fresh.config)
        except EdgeError as error:
            failed = True
            if is_news:
                log.error(
                    "the new config was not applied, and the old one stays in force: %s", error
                )
        else:
            loaded, failed = fresh, False
            _set_up_logs(loaded)
            log.info("the config was reloaded")
        edge.state.tally.values[metrics.CONFIG_FAILED, ()] = failed
        seen = [before.get(path) or stamps([path])[0] for path in loaded.files]
