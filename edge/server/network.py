"""Who is calling, as far as the network can tell."""

import re
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from aiohttp import web

_FORWARDED_FOR = re.compile(r'(?:^|;)\s*for="?([^";\s]*)', re.IGNORECASE)


class Networks:
    """A list of addresses and ranges, for use with `in`. It is false when it is empty."""

    def __init__(self, networks: Iterable[str]) -> None:
        self._networks = [ip_network(network, strict=False) for network in networks]

    def __bool__(self) -> bool:
        return bool(self._networks)

    def __contains__(self, text: str | None) -> bool:
        address = _parse_address(text or "")
        if address is None:
            return False
        return any(address in network for network in self._networks)


def client_address(request: web.BaseRequest, trusted: Networks) -> str | None:
    """The nearest hop that is not a trusted proxy. Anything further left, the caller can forge."""
    address = request.remote
    if not trusted or address not in trusted:
        return address

    for hop in reversed(_forwarded_hops(request)):
        parsed = _parse_address(hop)
        if parsed is None:
            return None
        address = str(parsed)
        if address not in trusted:
            break
    return address


def _forwarded_hops(request: web.BaseRequest) -> list[str]:
    # Most proxies append to X-Forwarded-For, and pass a caller's Forwarded on untouched.
    listed = request.headers.getall("X-Forwarded-For", None)
    if listed:
        return ",".join(listed).split(",")

    hops = []
    for header in request.headers.getall("Forwarded", ()):
        for element in header.split(","):
            found = _FORWARDED_FOR.search(element)
            hops.append(found[1] if found else "")
    return hops


def _parse_address(text: str) -> IPv4Address | IPv6Address | None:
    """Reads an address that may have a port, as in `[::1]:80` or `10.0.0.1:80`."""
    text = text.strip()
    if text.startswith("["):
        text = text[1:].partition("]")[0]
    elif text.count(":") == 1:
        text = text.partition(":")[0]

    try:
        address = ip_address(text)
    except ValueError:
        return None
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        return address.ipv4_mapped
    return address
