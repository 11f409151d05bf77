"""HTTP to upstreams. Every failure becomes a SyncError whose message holds no secret."""

import asyncio
import ssl
import time
from base64 import b64encode
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass

import httpx
from httpx_sse import EventSource, ServerSentEvent

from edge import __version__
from edge.config.model import Config
from edge.errors import SyncError, UnreadableError
from edge.sync.tasks import cancel_and_wait
from edge.transport import tls
from edge.transport.inflate import TooLargeError, inflate, read_all
from edge.vendors.base import Call, NoStreamError

_MAX_REDIRECTS = 5
_MAX_RETRY_AFTER = 600
_EVENT_STREAM = "text/event-stream"


@dataclass(frozen=True)
class UpstreamReply:
    """A 2xx or a 304, with its body decompressed."""

    status: int
    headers: Mapping[str, str]
    body: bytearray


class UpstreamClient:
    """Makes the calls that a vendor describes, with the settings under `[upstream]`."""

    def __init__(self, config: Config) -> None:
        self._settings = config.upstream
        self._max_bytes = config.limits.document_bytes
        self._http: httpx.AsyncClient | None = None
        self._closing: set[asyncio.Task[None]] = set()

    def reconfigure(self, config: Config) -> None:
        """Later calls get new connections. Those under way finish on the old ones."""
        if self._http:
            closing = asyncio.create_task(_close_later(self._http, self._settings.timeout))
            self._closing.add(closing)
            closing.add_done_callback(self._closing.discard)

        self._settings = config.upstream
        self._max_bytes = config.limits.document_bytes
        self._http = None

    async def close(self) -> None:
        await cancel_and_wait(self._closing)
        if self._http:
            await self._http.aclose()

    async def fetch(self, call: Call, headers: Mapping[str, str] | None = None) -> UpstreamReply:
        timeout = self._settings.timeout
        try:
            async with asyncio.timeout(timeout), self._open(call, headers, timeout) as response:
                # Other replies may name an encoding, and have no body to go with it.
                encoding = ""
                if response.status_code == 200:
                    encoding = response.headers.get("Content-Encoding", "")
                body = await read_all(response.aiter_raw(), encoding, self._max_bytes)
                return UpstreamReply(response.status_code, response.headers, body)
        except TimeoutError:
            message = f"{_origin(call)} did not finish its reply within {timeout:g} s"
            raise SyncError(message) from None

    @asynccontextmanager
    async def events(
        self, call: Call, headers: Mapping[str, str], idle_timeout: float
    ) -> AsyncIterator["EventStream"]:
        headers = {"Accept": _EVENT_STREAM, **headers}
        async with self._open(call, headers, idle_timeout) as response:
            if _EVENT_STREAM not in response.headers.get("Content-Type", ""):
                raise NoStreamError(f"{_origin(call)} did not answer with an event stream")
            yield EventStream(response, self._max_bytes)

    @asynccontextmanager
    async def _open(
        self, call: Call, headers: Mapping[str, str] | None, timeout: float
    ) -> AsyncIterator[httpx.Response]:
        """Sends the call. Failures become SyncError, also while the caller reads the reply."""
        origin = _origin(call)
        try:
            response = await self._send(call, headers or {}, timeout)
            try:
                if not response.is_success and response.status_code != 304:
                    raise _status_error(origin, response)
                yield response
            finally:
                await response.aclose()
        except TooLargeError:
            message = f"{origin} sent more than limits.document_bytes ({self._max_bytes})"
            raise UnreadableError(message) from None
        except httpx.ReadTimeout:
            raise SyncError(f"{origin} was silent for {timeout:g} s") from None
        except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
            raise SyncError(f"{origin} {_describe_network_error(error)}") from None
        except ValueError as error:
            raise UnreadableError(f"{origin} sent a reply that cannot be read: {error}") from None

    async def _send(
        self, call: Call, more_headers: Mapping[str, str], timeout: float
    ) -> httpx.Response:
        """Sends the call, and follows redirects within its origin."""
        if self._http is None:
            self._http = self._new_http_client()
        http = self._http

        url = httpx.URL(call.url)
        headers = httpx.Headers({**call.headers, **more_headers}, encoding="utf-8")
        if url.userinfo:
            # Set here and taken out of the URL, as httpx would let them replace the token.
            credentials = b64encode(f"{url.username}:{url.password}".encode()).decode()
            headers.setdefault("Authorization", f"Basic {credentials}")

        for _ in range(_MAX_REDIRECTS):
            url = url.copy_with(userinfo=b"")
            request = http.build_request(
                "GET" if call.body is None else "POST",
                url,
                headers=headers,
                content=call.body,
                timeout=httpx.Timeout(timeout, connect=self._settings.connect_timeout),
            )
            response = await http.send(request, stream=True)
            if not response.has_redirect_location:
                return response
            await response.aclose()
            url = _redirect_target(call, url, response)
        raise SyncError(f"{_origin(call)} redirects more than {_MAX_REDIRECTS} times")

    def _new_http_client(self) -> httpx.AsyncClient:
        headers = {"User-Agent": f"flag-edge/{__version__}", "Accept-Encoding": "gzip"}
        return httpx.AsyncClient(
            headers=headers | self._settings.headers,
            verify=tls.for_upstream(self._settings),
            proxy=self._settings.proxy,
            limits=httpx.Limits(max_connections=None),
        )


class EventStream(httpx.AsyncByteStream):
    """Server-sent events. It stands between the reply and httpx-sse, which has no size limit."""

    def __init__(self, response: httpx.Response, limit: int) -> None:
        self._response = response
        self._limit = limit
        self._bytes_since_last_event = 0
        self.last_heard = time.monotonic()

    async def __aiter__(self) -> AsyncIterator[bytes]:
        encoding = self._response.headers.get("Content-Encoding", "")
        async for piece in inflate(self._response.aiter_raw(), encoding):
            self.last_heard = time.monotonic()
            self._bytes_since_last_event += len(piece)
            if self._bytes_since_last_event > self._limit:
                raise TooLargeError
            yield piece

    async def events(self) -> AsyncIterator[ServerSentEvent]:
        decoded = httpx.Response(200, headers={"Content-Type": _EVENT_STREAM}, stream=self)
        async for event in EventSource(decoded).aiter_sse():
            self._bytes_since_last_event = 0
            if event.data:
                yield event


async def _close_later(http: httpx.AsyncClient, seconds: float) -> None:
    try:
        await asyncio.sleep(seconds)
    finally:
        await http.aclose()


def _origin(call: Call) -> str:
    """The scheme, host and port. The rest of a URL can hold a password or a key."""
    scheme, _, rest = call.url.partition("://")
    authority = rest.partition("/")[0]
    host = authority.rpartition("@")[2]
    return f"{scheme}://{host}"


def _redirect_target(call: Call, url: httpx.URL, response: httpx.Response) -> httpx.URL:
    target = url.join(response.headers["Location"])
    if (target.scheme, target.netloc) == (url.scheme, url.netloc):
        return target

    # A token can be in a header, the path or the body, so nothing follows it to another origin.
    elsewhere = f"{target.scheme}://{target.netloc.decode()}"
    raise SyncError(f"{_origin(call)} redirects to {elsewhere}; if you trust that, set url to it")


def _status_error(origin: str, response: httpx.Response) -> SyncError:
    status = response.status_code
    header = response.headers.get("Retry-After", "")
    retry_after = 0
    if header.isascii() and header.isdigit():
        retry_after = min(int(header), _MAX_RETRY_AFTER)
    return SyncError(f"{origin} answered {status}", status=status, retry_after=retry_after)


def _describe_network_error(error: BaseException) -> str:
    """Completes a sentence that starts with the upstream's address."""
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return (
                f"has a certificate that is not trusted ({cause.verify_message}); "
                "set upstream.ca_file to its CA"
            )
        if isinstance(cause, ssl.SSLError):
            return (
                f"failed the TLS handshake ({cause.reason}); "
                "check the scheme in url, and upstream.client_cert"
            )
        cause = cause.__cause__ or cause.__context__

    if isinstance(error, httpx.ProxyError):
        return "cannot be reached through the forward proxy; check upstream.proxy"
    if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
        return f"cannot be reached ({error or 'timed out'}); check url"
    # Other messages can quote what was sent or received.
    return f"broke off its reply ({type(error).__name__})"
