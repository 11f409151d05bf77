"""Lets a probe find the running instance, wherever that one's settings came from.

An instance holds a socket in Linux's abstract namespace, whose name says where it listens. No one
connects to it. Unlike a file, it needs no place that can be written, and ends with its process.
"""

import os
import socket
from collections.abc import Collection, Mapping

_DEFAULT_PORT = "3063"
# The variables that set a port which answers probes, the likeliest first.
_PORT_VARIABLES = ("CONFIGCAT_DIAG_PORT", "PORT", "PROXY_PORT", "CONFIGCAT_HTTP_PORT")
# Each tool's own port for probes, by the start of a variable that only that tool has.
_PORTS_BY_PREFIX = {"UNLEASH_URL": "3000", "LD_ENV_": "8030", "CONFIGCAT_SDKS": "8051"}


def announce(url: str, ports: Collection[int]) -> socket.socket:
    """`url` is where probes are answered. It is announced until the socket is closed."""
    announcement = socket.socket(socket.AF_UNIX)
    try:  # noqa: SIM105
        announcement.bind(f"\0{_prefix()}{','.join(map(str, ports))}|{url}")
    except OSError:
        # Binding fails outside Linux, or for too long a name. A probe then goes by the variables.
        pass
    return announcement


def find_url(variables: Mapping[str, str]) -> str:
    """The image has only one instance. Elsewhere, it is the one on the variables' port."""
    instances = _announced()
    if len(instances) == 1 and variables.get("FLAG_EDGE_IN_IMAGE"):
        return next(iter(instances))

    named_ports = [variables[name] for name in _PORT_VARIABLES if variables.get(name, "").isdigit()]
    expected_ports = named_ports or [_default_port(variables)]

    for port in expected_ports:
        for url, ports in instances.items():
            if port in ports:
                return url
    return f"http://localhost:{expected_ports[0]}"


def _default_port(variables: Mapping[str, str]) -> str:
    for prefix, port in _PORTS_BY_PREFIX.items():
        if any(name.startswith(prefix) for name in variables):
            return port
    return _DEFAULT_PORT


def _announced() -> dict[str, list[str]]:
    """Each instance's ports, by its URL."""
    instances = {}
    try:
        marker = f" @{_prefix()}"
        with open("/proc/net/unix", errors="replace") as sockets:  # noqa: PTH123
            for line in sockets:
                ports, _, url = line.rstrip().partition(marker)[2].partition("|")
                if url:
                    instances[url] = ports.split(",")
    except OSError:
        return {}
    return instances


def _prefix() -> str:
    """A pod's containers share their sockets' names, but each has a root folder of its own."""
    root = os.stat("/")  # noqa: PTH116
    return f"flag-edge|{root.st_dev}.{root.st_ino}|"
