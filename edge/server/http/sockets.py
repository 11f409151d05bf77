"""Opens the listening sockets. The main process does that once, and its workers inherit them.

So all take connections from one queue: a worker that hangs is given none, and one that ends loses
none. And as nothing else may bind the port, a second instance cannot start on it.
"""

import errno
import os
import socket
from contextlib import ExitStack
from typing import NamedTuple

from edge.config.model import ServerSettings
from edge.errors import ConfigError

BACKLOG = 4096

# What a machine without IPv6 says to an IPv6 address.
_NO_SUCH_FAMILY = (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL)


class CannotListenError(ConfigError):
    """A port cannot be opened."""

    def __init__(self, fault: str, setting: str) -> None:
        super().__init__(f"{fault}; change server.{setting}")
        self.fault = fault


class Endpoint(NamedTuple):
    """A port that is open, on one socket for each of its host's addresses."""

    setting: str
    """`port`, `tls_port` or `ops_port`."""
    host: str
    port: int
    uses_tls: bool
    descriptors: tuple[int, ...]


def open_endpoints(server: ServerSettings) -> list[Endpoint]:
    """Opens every port, or none."""
    hosts = {
        "port": server.host or "*",
        "tls_port": server.host or "*",
        "ops_port": server.ops_host or server.host or "*",
    }
    tls_setting = "port" if server.tls_port is None else "tls_port"

    endpoints = []
    with ExitStack() as on_failure:
        for setting, host in hosts.items():
            port = getattr(server, setting)
            if port is None:
                continue
            try:
                port, descriptors = _listen(host, port, on_failure)
            except OSError as error:
                message = f"cannot listen on {host}:{port} ({_cause(error)})"
                raise CannotListenError(message, setting) from None

            endpoint = Endpoint(
                setting=setting,
                host=host,
                port=port,
                uses_tls=server.tls_cert is not None and setting == tls_setting,
                descriptors=descriptors,
            )
            endpoints.append(endpoint)
        on_failure.pop_all()
    return endpoints


def _listen(host: str, port: int, on_failure: ExitStack) -> tuple[int, tuple[int, ...]]:
    """Gives the port, which the system picks if it was 0, and the sockets' descriptors."""
    addresses = socket.getaddrinfo(
        None if host == "*" else host, port, type=socket.SOCK_STREAM, flags=socket.AI_PASSIVE
    )

    descriptors = []
    skipped = OSError(errno.EADDRNOTAVAIL, "")
    for family, _, _, _, address in dict.fromkeys(addresses):
        ip, _, *ipv6_fields = address
        try:
            sock = socket.create_server((ip, port, *ipv6_fields), family=family, backlog=BACKLOG)
        except OSError as error:
            if error.errno not in _NO_SUCH_FAMILY:
                raise
            skipped = error
            continue

        # Connections inherit this, which has small replies sent at once.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        port = sock.getsockname()[1]
        descriptors.append(sock.detach())
        on_failure.callback(os.close, descriptors[-1])

    if not descriptors:
        raise skipped
    return port, tuple(descriptors)


def _cause(error: OSError) -> str | None:
    # A failed lookup of the host has a negative number, which the system has no text for.
    if error.errno and error.errno > 0:
        return os.strerror(error.errno)
    return error.strerror
