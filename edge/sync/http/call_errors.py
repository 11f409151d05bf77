"""Says why a call to an upstream failed, and whose fault that is. No message holds a secret."""

import errno
import os
import resource
import ssl
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC
from email.utils import parsedate_to_datetime
from http import HTTPStatus

import httpx

from edge.errors import SyncError
from edge.transport import tls
from edge.transport.proxies import SETTING, ForwardProxy
from edge.transport.tls import WRONG_NAME_CODES

_MAX_RETRY_AFTER = 600
_OUT_OF_DESCRIPTORS = (errno.EMFILE, errno.ENFILE)

# OpenSSL's codes for a certificate that no CA can mend.
_WRONG_DATES = (9, 10)

# httpcore's names for the steps of its first hop. A handshake inside a tunnel has another.
_FIRST_HOP_FAILURES = (
    "connection.connect_tcp.failed",
    "connection.start_tls.failed",
    "socks.connect_tcp.failed",
)
_SOCKS_FAILURE = "socks.setup_socks5_connection.failed"


@dataclass
class Route:
    """The way that one call takes, for its errors to name."""

    origin: str
    proxy: ForwardProxy | None = None
    first_hop_failed: bool = False

    async def trace(self, step: str, details: Mapping[str, object]) -> None:
        """httpx calls this at each step. Its errors do not tell a proxy from the upstream."""
        if step in _FIRST_HOP_FAILURES:
            self.first_hop_failed = True

        # httpcore lets the errors of its SOCKS library through as they are.
        if step == _SOCKS_FAILURE and isinstance(details["exception"], Exception):
            raise httpx.ProxyError("the SOCKS handshake failed")


def setup_error(route: Route, fault: object) -> SyncError:
    return SyncError(f"Flag Edge is not set up to call {route.origin}: {fault}")


def status_error(route: Route, response: httpx.Response) -> SyncError:
    status = response.status_code
    message = f"{route.origin} answered {status}"
    if route.proxy and status == HTTPStatus.PROXY_AUTHENTICATION_REQUIRED:
        # With no status, as the upstream has not seen the call.
        return SyncError(_proxy_refusal(route.origin, route.proxy, str(status)))
    if route.proxy and response.url.scheme == "http":
        # Without a tunnel, the proxy's own answers look like the upstream's.
        message += f" (or the forward proxy in {route.proxy.named_by} did)"
    return SyncError(message, status=status, retry_after=_retry_after(response.headers))


def network_error(route: Route, error: Exception) -> SyncError | MemoryError:
    causes = list(_causes(error))
    numbers = {cause.errno for cause in causes if isinstance(cause, OSError)}
    if errno.ENOMEM in numbers or any(isinstance(cause, MemoryError) for cause in causes):
        return MemoryError()

    # A name lookup that lacks a descriptor reports only that the name is unknown.
    is_connecting = isinstance(error, httpx.ConnectError | httpx.ConnectTimeout)
    if numbers.intersection(_OUT_OF_DESCRIPTORS) or (is_connecting and _has_no_descriptor()):
        limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        return SyncError(
            f"Flag Edge has no file descriptor left to call {route.origin}; "
            f"raise its limit on open files (ulimit -n is {limit})"
        )

    if isinstance(error, httpx.LocalProtocolError):
        return setup_error(route, "token or upstream.headers holds what a header cannot")
    if route.proxy and isinstance(error, httpx.ProxyError):
        return SyncError(_proxy_refusal(route.origin, route.proxy, str(error)))

    peer = route.origin
    address = "url"
    handshake_advice = "check the scheme in url, and upstream.client_cert"
    if route.proxy and route.first_hop_failed:
        peer = f"the forward proxy for {route.origin}"
        address = route.proxy.named_by
        handshake_advice = f"check the scheme in {address}"

    for cause in causes:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return SyncError(
                f"{peer} has a certificate that is not trusted ({cause.verify_message}); "
                f"{_certificate_advice(cause, address)}"
            )
        if isinstance(cause, ssl.SSLError) and not isinstance(cause, ssl.SSLWantReadError):
            return SyncError(
                f"{peer} failed the TLS handshake ({cause.reason}); {handshake_advice}"
            )

    if is_connecting:
        return SyncError(f"{peer} cannot be reached ({str(error) or 'no answer'}); check {address}")

    # Other messages can quote what was sent or received.
    message = f"{peer} broke off its reply ({type(error).__name__})"
    if route.proxy:
        message += f", or the forward proxy in {route.proxy.named_by} did"
    return SyncError(message)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error:
        yield error
        if isinstance(error, BaseExceptionGroup):
            # There is one for each address of the host.
            for member in error.exceptions:
                yield from _causes(member)
        error = error.__cause__ or error.__context__


def _has_no_descriptor() -> bool:
    try:
        os.close(os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        return error.errno in _OUT_OF_DESCRIPTORS
    return False


def _proxy_refusal(origin: str, proxy: ForwardProxy, answer: str) -> str:
    """Only the status is quoted from the proxy's answer."""
    status = answer.partition(" ")[0]
    message = f"the forward proxy in {proxy.named_by} did not pass on a call to {origin}"
    if status.isdigit():
        message += f" (it answered {status})"

    if status == str(HTTPStatus.PROXY_AUTHENTICATION_REQUIRED.value):
        return f"{message}; check the user and password in {proxy.named_by}"
    if proxy.named_by == SETTING:
        return f"{message}; check url and the proxy's rules"
    return f"{message}; check url and the proxy's rules, or list the upstream in NO_PROXY"


def _certificate_advice(error: ssl.SSLCertVerificationError, address: str) -> str:
    if error.verify_code in _WRONG_DATES:
        return "renew it, or correct this machine's clock"
    if error.verify_code in WRONG_NAME_CODES:
        return f"put a name that it is valid for in {address}"

    try:
        faults = tls.ca_variable_faults()
    except OSError:
        faults = []
    return "; or ".join([*faults, "set upstream.ca_file to its CA"])


def _retry_after(headers: httpx.Headers) -> float:
    """The seconds to wait. The header gives either those or a date."""
    text = headers.get("Retry-After", "")
    if text.isascii() and text.isdigit():
        return min(float(text), _MAX_RETRY_AFTER)

    until = _http_date(text)
    if until is None:
        return 0

    # By the upstream's own clock, as ours may differ.
    now = _http_date(headers.get("Date", "")) or time.time()
    return min(max(until - now, 0), _MAX_RETRY_AFTER)


def _http_date(text: str) -> float | None:
    try:
        date = parsedate_to_datetime(text)
    except (ValueError, OverflowError):
        return None
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()
