"""Who is calling, as far as the network can tell."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from aiohttp import web

from edge.config.model import AttributeSettings

_FORWARDED_FOR = re.compile(r'(?:^|;)\s*for="?([^";\s]*)', re.IGNORECASE)


class Networks:
    """A list of addresses and ranges."""

    def __init__(self, networks: Iterable[str]) -> None:
        self._networks = [ip_network(network, strict=False) for network in networks]
        self.is_empty = not self._networks
        # The same few proxies make nearly every connection.
        self.has_peer = lru_cache(maxsize=256)(self._has_peer)

    def has(self, address: IPv4Address | IPv6Address) -> bool:
        for network in self._networks:
            if address in network:
                return True
        return False

    def _has_peer(self, text: str | None) -> bool:
        address = _parse_address(text or "")
        return address is not None and self.has(address)


def client_address(request: web.BaseRequest, trusted: Networks) -> str | None:
    """The nearest hop that is not a trusted proxy. Anything further left, the caller can forge."""
    peer = request.remote
    if trusted.is_empty or not trusted.has_peer(peer):
        return peer

    address = None
    for hop in reversed(_forwarded_hops(request)):
        address = _parse_address(hop)
        if address is None:
            return None
        if not trusted.has(address):
            break

    if address is None:
        return peer
    return str(address)


def trusted_headers(
    request: web.BaseRequest, trusted: Networks, attributes: Mapping[str, AttributeSettings]
) -> dict[str, str]:
    """The headers that these attributes come from, if a trusted proxy has passed the request on."""
    if trusted.is_empty or not attributes or not trusted.has_peer(request.remote):
        return {}
    return headers_for_attributes(request, attributes)


def headers_for_attributes(
    request: web.BaseRequest, attributes: Mapping[str, AttributeSettings]
) -> dict[str, str]:
    headers = {}
    for setting in attributes.values():
        if setting.header and setting.header in request.headers:
            # A proxy that adds its own header leaves the caller's before it.
            value = request.headers.getall(setting.header)[-1]
            headers[setting.header] = value.encode(errors="surrogateescape").decode(
                errors="replace"
            )
    return headers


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
