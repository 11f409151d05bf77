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
from edge.transport import tls
from edge.transport.inflate import TooLargeError, inflate, read_all
from edge.vendors.base import Call, NoStreamError

_MAX_REDIRECTS = 5
_MAX_RETRY_AFTER = 600


@dataclass(frozen=True)
class Reply:
    status: int
    headers: Mapping[str, str]
    body: bytearray


class Client:
    def __init__(self, config: Config) -> None:
        self._settings = config.upstream
        self._limit = config.limits.document_bytes
        self._http: httpx.AsyncClient | None = None

    async def close(self) -> None:
        if self._http:
            await self._http.aclose()

    async def fetch(self, call: Call, headers: Mapping[str, str] | None = None) -> Reply:
        timeout = self._settings.timeout
        try:
            async with (
                asyncio.timeout(timeout),
                self._open(call, headers or {}, timeout) as response,
            ):
                encoding = (
                    response.headers.get("Content-Encoding", "")
                    if response.status_code == 200
                    else ""
                )
                body = await read_all(response.aiter_raw(), encoding, self._limit)
                return Reply(response.status_code, response.headers, body)
        except TimeoutError:
            raise SyncError(
                f"{_origin(call)} did not finish its reply within {timeout:g} s"
            ) from None

    @asynccontextmanager
    async def events(
        self, call: Call, headers: Mapping[str, str], idle_timeout: float
    ) -> AsyncIterator["EventStream"]:
        async with self._open(
            call, {"Accept": "text/event-stream", **headers}, idle_timeout
        ) as response:
            if "text/event-stream" not in response.headers.get("Content-Type", ""):
                raise NoStreamError(f"{_origin(call)} did not answer with an event stream")
            yield EventStream(response, self._limit)

    @asynccontextmanager
    async def _open(
        self, call: Call, headers: Mapping[str, str], timeout: float
    ) -> AsyncIterator[httpx.Response]:
        origin = _origin(call)
        try:
            response = await self._send(call, headers, timeout)
            try:
                if not response.is_success and response.status_code != 304:
                    raise _refusal(origin, response)
                yield response
            finally:
                await response.aclose()
        except TooLargeError:
            raise UnreadableError(
                f"{origin} sent more than limits.document_bytes ({self._limit})"
            ) from None
        except httpx.ReadTimeout:
            raise SyncError(f"{origin} was silent for {timeout:g} s") from None
        except (httpx.HTTPError, httpx.InvalidURL, OSError) as error:
            raise SyncError(f"{origin} {_trouble(error)}") from None
        except ValueError as error:
            raise UnreadableError(f"{origin} sent a reply that cannot be read: {error}") from None

    async def _send(self, call: Call, extra: Mapping[str, str], timeout: float) -> httpx.Response:
        http = self._http = self._http or self._connect()
        url = httpx.URL(call.url)
        headers = httpx.Headers({**call.headers, **extra}, encoding="utf-8")
        if url.userinfo:
            # httpx would let these replace the token.
            headers.setdefault(
                "Authorization",
                "Basic " + b64encode(f"{url.username}:{url.password}".encode()).decode(),
            )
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
            target = url.join(response.headers["Location"])
            if (target.scheme, target.netloc) != (url.scheme, url.netloc):
                # A token can be in a header, the path or the body, so nothing follows it there.
                elsewhere = f"{target.scheme}://{target.netloc.decode()}"
                raise SyncError(
                    f"{_origin(call)} redirects to {elsewhere}; if you trust that, set url to it"
                )
            url = target
        raise SyncError(f"{_origin(call)} redirects more than {_MAX_REDIRECTS} times")

    def _connect(self) -> httpx.AsyncClient:
        return httpx.AsyncClient(
            headers={
                "User-Agent": f"flag-edge/{__version__}",
                "Accept-Encoding": "gzip",
                **self._settings.headers,
            },
            verify=tls.for_upstream(self._settings),
            proxy=self._settings.proxy,
            limits=httpx.Limits(max_connections=None),
        )


class EventStream(httpx.AsyncByteStream):
    """Server-sent events. It stands between the reply and httpx-sse, which has no size limit."""

    def __init__(self, response: httpx.Response, limit: int) -> None:
        self._response = response
        self._limit = limit
        self._unparsed = 0
        self.last_heard = time.time()

    async def __aiter__(self) -> AsyncIterator[bytes]:
        encoding = self._response.headers.get("Content-Encoding", "")
        async for piece in inflate(self._response.aiter_raw(), encoding):
            self.last_heard = time.time()
            self._unparsed += len(piece)
            if self._unparsed > self._limit:
                raise TooLargeError
            yield piece

    async def events(self) -> AsyncIterator[ServerSentEvent]:
        decoded = httpx.Response(200, headers={"Content-Type": "text/event-stream"}, stream=self)
        async for event in EventSource(decoded).aiter_sse():
            self._unparsed = 0
            if event.data:
                yield event


def _origin(call: Call) -> str:
    scheme, _, rest = call.url.partition("://")
    return f"{scheme}://{rest.split('/')[0].rpartition('@')[2]}"


def _refusal(origin: str, response: httpx.Response) -> SyncError:
    wait = response.headers.get("Retry-After", "")
    retry_after = min(int(wait), _MAX_RETRY_AFTER) if wait.isascii() and wait.isdigit() else 0
    return SyncError(
        f"{origin} answered {response.status_code}",
        status=response.status_code,
        retry_after=retry_after,
    )


def _trouble(error: BaseException) -> str:
    cause: BaseException | None = error
    while cause:
        if isinstance(cause, ssl.SSLCertVerificationError):
            return f"has a certificate that is not trusted ({cause.verify_message}); set upstream.ca_file to its CA"
        if isinstance(cause, ssl.SSLError):
            return f"failed the TLS handshake ({cause.reason}); check the scheme in url, and upstream.client_cert"
        cause = cause.__cause__ or cause.__context__
    if isinstance(error, httpx.ProxyError):
        return "cannot be reached through the forward proxy; check upstream.proxy"
    if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout):
        return f"cannot be reached ({error or 'timed out'}); check url"
    # Other messages can quote what was sent or received.
    return f"broke off its reply ({type(error).__name__})"
