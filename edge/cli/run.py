"""Runs the server as a process: event loop, logs and signals."""

import asyncio
import logging
import signal
from collections.abc import Callable
from contextlib import suppress

from edge import logs
from edge.app import Edge
from edge.config.model import Config
from edge.config.show import secrets_of
from edge.config.toml import Loaded

log = logging.getLogger(__name__)


def serve(loader: Callable[[], Loaded], on_start: Callable[[int], None] | None = None) -> None:
    loaded = loader()
    config = loaded.config
    logs.configure(config.server.log_format, config.server.log_level, secrets_of(config))
    for warning in loaded.warnings:
        log.warning("%s", warning)
    with asyncio.Runner(loop_factory=_new_loop) as runner:
        runner.run(_until_stopped(config, on_start))


def _new_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


async def _until_stopped(config: Config, on_start: Callable[[int], None] | None) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        with suppress(NotImplementedError):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
    edge = Edge(config)
    await edge.start()
    try:
        if on_start:
            on_start(edge.port)
        await stop.wait()
    finally:
        await edge.stop()
