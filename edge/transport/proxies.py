"""Which forward proxy a call goes through: `upstream.proxy`, or that of the usual variables.

The variables are read as Go and curl read them. httpx's own reading knows no address ranges, and
fails on entries and on proxies that have nothing to do with the call.
"""

import ipaddress
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.util import find_spec

import httpx

from edge.errors import ConfigError

SETTING = "upstream.proxy"

_DEFAULT_PORTS = {"http": 80, "https": 443}
_SOCKS_SCHEMES = ("socks5", "socks5h")
_HIGHEST_PORT = 65535
_HOST_AND_PORT = re.compile(r"(\[.*\]|[^:]*):([0-9]{1,5})")


@dataclass(frozen=True)
class ForwardProxy:
    """A proxy, and the setting or variable that names it. Its URL can hold a password."""

    named_by: str
    url: httpx.URL = field(repr=False)


def proxy_for(
    target: httpx.URL, setting: str | None, variables: Mapping[str, str]
) -> ForwardProxy | None:
    """None means a direct call. Raises ConfigError only for a proxy that this call would use."""
    if setting:
        return _parse_proxy(SETTING, setting)

    name = _first_set(variables, f"{target.scheme}_proxy", "all_proxy")
    if name is None or _is_exempt(target, variables):
        return None
    return _parse_proxy(name, variables[name])


def _parse_proxy(named_by: str, text: str) -> ForwardProxy:
    text = text.strip()
    if "://" not in text:
        text = f"http://{text}"

    url = parse_url(text)
    # An @ after the host means that a character of the password was taken for the host's end.
    if url is None or "@" in f"{url.raw_path.decode()}{url.fragment}":
        raise ConfigError(
            f"{named_by} is not a proxy's URL; write it as http://host:port, "
            "and percent-encode any user and password"
        )

    if url.scheme in _SOCKS_SCHEMES:
        if find_spec("socksio") is None:
            raise ConfigError(
                f"{named_by} names a SOCKS proxy, which needs the socksio package; install that, "
                "name an http(s):// proxy, or list the upstream in NO_PROXY"
            )
    elif url.scheme not in _DEFAULT_PORTS:
        raise ConfigError(f"{named_by} must start with http://, https://, socks5:// or socks5h://")
    return ForwardProxy(named_by, url)


def parse_url(text: str) -> httpx.URL | None:
    """None if the text has no host and port that could be connected to."""
    try:
        url = httpx.URL(text)
        has_host = bool(url.host) and b"%20" not in url.raw_host
    except (httpx.InvalidURL, ValueError):
        return None

    if has_host and 0 <= (url.port or 0) <= _HIGHEST_PORT:
        return url
    return None


def _first_set(variables: Mapping[str, str], *names: str) -> str | None:
    """Lower case hides upper case, even when it is empty. An empty one counts as not set."""
    for name in names:
        spelling = name if name in variables else name.upper()
        if variables.get(spelling, "").strip():
            return spelling
    return None


def _is_exempt(target: httpx.URL, variables: Mapping[str, str]) -> bool:
    name = _first_set(variables, "no_proxy")
    if name is None:
        return False

    entries = variables[name].lower().replace(",", " ").split()
    return any(_entry_matches(entry, target) for entry in entries)


def _entry_matches(entry: str, target: httpx.URL) -> bool:
    """An entry that makes no sense matches nothing, and leaves the others in force."""
    scheme, _, pattern = entry.rpartition("://")
    if scheme not in ("", "all", target.scheme):
        return False
    pattern = pattern.removesuffix("/")

    if with_port := _HOST_AND_PORT.fullmatch(pattern):
        pattern, port = with_port.groups()
        if int(port) != (target.port or _DEFAULT_PORTS[target.scheme]):
            return False

    if pattern == "*":
        return True

    try:
        address = ipaddress.ip_address(target.host)
    except ValueError:
        # A name that is not ASCII has two spellings. It is never looked up to match a range.
        spellings = (target.host, target.raw_host.decode())
        return any(_name_matches(pattern, name) for name in spellings)

    try:
        return address in ipaddress.ip_network(pattern.strip("[]"), strict=False)
    except ValueError:
        return False


def _name_matches(pattern: str, name: str) -> bool:
    """`a.b` is that name and all below it. `.a.b` and `*.a.b` are only those below it."""
    pattern = pattern.removeprefix("*").removesuffix(".")
    name = name.removesuffix(".")
    if pattern.startswith("."):
        return name.endswith(pattern)
    return name == pattern or name.endswith(f".{pattern}")
