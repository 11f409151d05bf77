"""Who is calling, as far as the network can tell."""

import re
from collections.abc import Iterable
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from aiohttp import web

_FORWARDED_FOR = re.compile(r'(?:^|;)\s*for="?([^";\s]*)', re.IGNORECASE)


class Networks:
    def __init__(self, networks: Iterable[str]) -> None:
        self._networks = [ip_network(network, strict=False) for network in networks]

    def __bool__(self) -> bool:
        return bool(self._networks)

    def __contains__(self, text: str | None) -> bool:
        address = _address(text or "")
        return address is not None and any(address in network for network in self._networks)


def client_address(request: web.BaseRequest, trusted: Networks) -> str | None:
    """The nearest hop that is not a trusted proxy. Anything further left, the caller can forge."""
    address = request.remote
    if trusted and address in trusted:
        for hop in reversed(_hops(request)):
            parsed = _address(hop)
            address = str(parsed) if parsed else None
            if address not in trusted:
                break
    return address


def _hops(request: web.BaseRequest) -> list[str]:
    # Most proxies append to X-Forwarded-For and pass a caller's Forwarded on untouched.
    if listed := request.headers.getall("X-Forwarded-For", None):
        return ",".join(listed).split(",")
    elements = [
        part for value in request.headers.getall("Forwarded", ()) for part in value.split(",")
    ]
    return [found[1] if (found := _FORWARDED_FOR.search(element)) else "" for element in elements]


def _address(text: str) -> IPv4Address | IPv6Address | None:
    text = text.strip()
    if text.startswith("["):
        text = text[1:].partition("]")[0]
    elif text.count(":") == 1:
        text = text.partition(":")[0]
    try:
        address = ip_address(text)
    except ValueError:
        return None
    return address.ipv4_mapped or address if isinstance(address, IPv6Address) else address
