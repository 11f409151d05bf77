"""A TCP balancer like a Kubernetes Service.

It learns a little late whether a backend is ready. That decides where new connections go, and
leaves the open ones alone. It reads no HTTP, and tries no second backend.
"""

import asyncio
import itertools
import time
from contextlib import suppress
from dataclasses import dataclass

LAG = 0.3


@dataclass
class Route:
    """Where one connection went."""

    backend: object
    """Anything that has a `port`."""
    opened_at: float
    source_port: int | None = None
    """The port that the backend sees it come from."""


class Balancer:
    def __init__(self):
        self.port = 0
        self.backends = []
        """Those that get new connections."""
        self.routes = {}
        """By the caller's port."""
        self._turns = itertools.count()
        self._server = None

    async def start(self):
        self._server = await asyncio.start_server(self._forward, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]

    def stop(self):
        self._server.close()

    def note_probe(self, backend, *, is_ready):
        asyncio.get_running_loop().call_later(LAG, self._update, backend, is_ready)

    def _update(self, backend, is_ready):
        if is_ready and backend not in self.backends:
            self.backends.append(backend)
        if not is_ready and backend in self.backends:
            self.backends.remove(backend)

    async def _forward(self, caller_reader, caller_writer):
        caller_port = caller_writer.get_extra_info("peername")[1]
        self.routes.pop(caller_port, None)
        if not self.backends:
            caller_writer.close()
            return

        backend = self.backends[next(self._turns) % len(self.backends)]
        route = self.routes[caller_port] = Route(backend, opened_at=time.monotonic())
        try:
            reader, writer = await asyncio.open_connection("127.0.0.1", backend.port)
        except OSError:
            caller_writer.close()
            return

        route.source_port = writer.get_extra_info("sockname")[1]
        await asyncio.gather(_copy(caller_reader, writer), _copy(reader, caller_writer))


async def _copy(reader, writer):
    with suppress(OSError):
        while (data := await reader.read(2**16)) and not writer.is_closing():
            writer.write(data)
            await writer.drain()
    writer.close()
