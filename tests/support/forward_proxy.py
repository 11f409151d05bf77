"""A forward proxy that takes every call to one port on loopback, so it looks no name up."""

import asyncio
import os
import re
from contextlib import suppress

import pytest


class ForwardProxy:
    def __init__(self, onward_port):
        self.onward_port = onward_port
        self.refusal = None
        """A status to answer with, in place of passing calls on."""
        self.requests = []
        self.client_certificates = []
        self._writers = []

    async def start(self, tls=None):
        self._server = await asyncio.start_server(self._handle, "127.0.0.1", 0, ssl=tls)
        self.address = f"127.0.0.1:{self._server.sockets[0].getsockname()[1]}"
        self.url = f"{'https' if tls else 'http'}://{self.address}"
        return self

    def stop(self):
        self._server.close()
        for writer in self._writers:
            writer.transport.abort()

    async def _handle(self, reader, writer):
        self._writers.append(writer)
        with suppress(OSError, EOFError):
            head = await reader.readuntil(b"\r\n\r\n")
            self.requests.append(head)
            self.client_certificates.append(writer.get_extra_info("peercert"))
            if self.refusal:
                writer.write(b"HTTP/1.1 %d No\r\nContent-Length: 0\r\n\r\n" % self.refusal)
                writer.close()
                return

            onward_reader, onward = await asyncio.open_connection("127.0.0.1", self.onward_port)
            self._writers.append(onward)
            if head.startswith(b"CONNECT"):
                writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
            else:
                head = re.sub(rb"http://[^/]+", b"", head, count=1)
                onward.write(head[:-2] + b"Connection: close\r\n\r\n")
            await asyncio.gather(_pipe(reader, onward), _pipe(onward_reader, writer))


async def _pipe(reader, writer):
    try:
        while data := await reader.read(65536):
            writer.write(data)
    finally:
        writer.close()


@pytest.fixture
async def new_proxy():
    proxies = []

    async def start(stub, tls=None):
        proxies.append(await ForwardProxy(stub.port).start(tls))
        return proxies[-1]

    yield start
    for proxy in proxies:
        proxy.stop()


@pytest.fixture
def variables(monkeypatch):
    """Sets variables, in an environment that has none for proxies or CAs."""
    for name in list(os.environ):
        if name.lower().endswith("_proxy") or name.startswith("SSL_CERT_"):
            monkeypatch.delenv(name)

    def set_variables(**values):
        for name, value in values.items():
            monkeypatch.setenv(name, str(value))

    return set_variables
