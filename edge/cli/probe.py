"""`flag-edge health` and `ready`: probes of a running instance, for images that have no curl.

This loads as little as it can, so it writes its one request by hand: `http.client` alone would
bring in OpenSSL and the `email` package.
"""

import os
import socket
import sys
from collections.abc import Mapping
from urllib.parse import urlsplit

from edge.cli import instances
from edge.errors import EdgeError

_TIMEOUT_SECONDS = 5
_MAX_REPLY_BYTES = 1024 * 1024
_MAX_QUOTED_CHARACTERS = 500

_VARIABLES_BY_FLAG = {
    "--url": "EDGE_URL",
    "--edge-url": "EDGE_URL",
    "-e": "EDGE_URL",
    "--ca-certificate-file": "CA_CERTIFICATE_FILE",
    "-c": "CA_CERTIFICATE_FILE",
}


def run_if_plain(arguments: list[str]) -> bool:
    """Runs a probe that has only the usual flags. Says if it was one; click parses any other."""
    match arguments:
        case ["fetch", url]:
            _fetch_and_print(url if "://" in url else f"http://{url}", ca_file=None, verify=True)
            return True
        case ["health" | "ready" as route, *flags]:
            given = _as_variables(flags)
            if given is not None:
                run(route, dict(os.environ) | given)
                return True
    return False


def run(route: str, variables: Mapping[str, str]) -> None:
    """Prints the route's reply if it is a 200, and raises if not."""
    given_url = variables.get("EDGE_URL")
    url = given_url or instances.find_url(variables)
    # The certificate of the instance beside us is for its public name, not for loopback.
    _fetch_and_print(
        f"{url.rstrip('/')}/{route}",
        ca_file=variables.get("CA_CERTIFICATE_FILE") or None,
        verify=bool(given_url),
    )


def _as_variables(flags: list[str]) -> dict[str, str] | None:
    variables = {}
    remaining = iter(flags)
    for flag in remaining:
        name, equals, value = flag.partition("=")
        if not equals:
            value = next(remaining, "")
        if name not in _VARIABLES_BY_FLAG or not value:
            return None
        variables[_VARIABLES_BY_FLAG[name]] = value
    return variables


def _fetch_and_print(url: str, *, ca_file: str | None, verify: bool) -> None:
    try:
        reply = _get(url, ca_file=ca_file, verify=verify)
    except TimeoutError:
        message = f"no answer from {url} (timed out); it may be stopped, or behind a firewall"
        raise EdgeError(message) from None
    except (OSError, ValueError) as error:
        message = f"no answer from {url} ({error}); pass --url if it listens elsewhere"
        raise EdgeError(message) from None

    head, _, body = reply.decode(errors="replace").partition("\r\n\r\n")
    status = head.partition(" ")[2][:3] or "nothing"
    if status != "200":
        raise EdgeError(f"{urlsplit(url).path} answered {status}: {body[:_MAX_QUOTED_CHARACTERS]}")
    sys.stdout.write(f"{body}\n")


def _get(url: str, *, ca_file: str | None, verify: bool) -> bytes:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname:
        raise ValueError("the URL must start with http:// or https://, and a host")
    uses_tls = parts.scheme == "https"
    port = parts.port or (443 if uses_tls else 80)

    connection = socket.create_connection((parts.hostname, port), _TIMEOUT_SECONDS)
    if uses_tls:
        connection = _with_tls(connection, parts.hostname, ca_file=ca_file, verify=verify)

    # With HTTP/1.0, the reply is not in chunks, and ends when the connection does.
    host = parts.netloc.rpartition("@")[2]
    request = f"GET {parts.path or '/'} HTTP/1.0\r\nHost: {host}\r\n\r\n"
    with connection, connection.makefile("rb") as replies:
        connection.sendall(request.encode())
        return replies.read(_MAX_REPLY_BYTES)


def _with_tls(
    connection: socket.socket, host: str, *, ca_file: str | None, verify: bool
) -> socket.socket:
    import ssl

    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if not verify:
        context.check_hostname = False
        context.verify_mode = ssl.CERT_NONE
    elif ca_file:
        try:
            context.load_verify_locations(ca_file)
        except OSError as error:
            raise EdgeError(f"{ca_file} cannot be used as a CA certificate: {error}") from None
    if verify:
        context.load_default_certs()
    return context.wrap_socket(connection, server_hostname=host)
