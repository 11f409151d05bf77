"""One request, as a handler sees it."""

import asyncio

from aiohttp import hdrs, web
from aiohttp.http import HttpProcessingError

from edge.dialects.base import Dialect
from edge.engine.block import Renderer
from edge.engine.scope import NameFilter
from edge.engine.snapshot import Snapshot
from edge.engine.tree import Role
from edge.engine.types import Attributes, Context, Decision, Json
from edge.errors import RefusalError
from edge.server.hub import Producer
from edge.server.keys import Access, check_secure_hash
from edge.server.network import client_address
from edge.server.parsing import from_base64, parse_object, parse_query
from edge.server.reply import Reply
from edge.server.state import ServerState
from edge.transport.inflate import TooLargeError, read_all


class Exchange:
    __slots__ = ("access", "key", "params", "query", "request", "state")

    access: Access
    key: str
    """These two are set once the route's guard has let the request in."""

    def __init__(
        self, request: web.BaseRequest, state: ServerState, params: dict[str, str], query: str
    ) -> None:
        self.request = request
        self.state = state
        self.params = params
        self.query = parse_query(query) if query else {}

    @property
    def snapshot(self) -> Snapshot:
        snapshot = self.access.environment.snapshot
        if snapshot is None:
            raise _not_ready()
        return snapshot

    def native_snapshot(self, dialect: Dialect) -> Snapshot:
        """For routes that hand out rules, which only the same vendor's SDKs can read."""
        vendor = self.access.environment.dialect
        if vendor is not dialect:
            raise RefusalError(
                404,
                f"this key is for {vendor.name} flags, whose rules a {dialect.name} SDK cannot read",
            )
        return self.snapshot

    def context(self, dialect: Dialect, attributes: Attributes) -> Context:
        environment = self.access.environment
        context = environment.context(
            dialect, attributes, client_address(self.request, self.state.trusted_proxies)
        )
        # Checked here, for every api, or another api would be a way round it.
        if environment.settings.secure_mode and self.access.scope.role is Role.FRONTEND:
            identity = environment.dialect.identity(context.attributes)
            check_secure_hash(self.query.get("h", ""), identity, environment.settings.signing_keys)
        return context

    @property
    def name_filter(self) -> NameFilter | None:
        names, prefixes = self.query.get("flagNames"), self.query.get("namePrefix")
        if not names and not prefixes:
            return None
        return NameFilter(
            frozenset((names or "").split(",")),
            tuple(filter(None, (prefixes or "").split(",", 99))),
        )

    def render(self, context: Context, render: Renderer) -> list[bytes]:
        return self.snapshot.render(context, self.access.scope, render, self.name_filter)

    def decide(self, name: str, context: Context) -> Decision | None:
        snapshot = self.snapshot
        flag = snapshot.find(name, self.access.scope)
        return snapshot.evaluate(context).decision(flag.key) if flag else None

    def stream(self, produce: Producer) -> Reply:
        state, key, access = self.state, self.key, self.access
        if access.environment.snapshot is None:
            raise _not_ready()
        return state.hub.open(
            access.environment,
            produce,
            lambda: state.keys.get(key) == access,
            state.config.limits.streams,
        )

    def encoded_context(self, text: str) -> dict[str, Json]:
        return parse_object(from_base64(text), self.state.config.limits.context_depth)

    async def context_body(self) -> dict[str, Json]:
        return parse_object(
            await self.body("context_bytes"), self.state.config.limits.context_depth
        )

    async def usage_body(self) -> bytes:
        body = await self.body("usage_bytes")
        # Tiny items take many times their size once parsed. Real reports have far fewer.
        if body.count(b",") > self.state.config.limits.usage_bytes // 16:
            raise RefusalError(413, "the body has more items than fit limits.usage_bytes")
        return body

    async def body(self, limit_name: str) -> bytes:
        request, config = self.request, self.state.config
        limit: int = getattr(config.limits, limit_name)
        try:
            if (request.content_length or 0) > limit:
                raise TooLargeError
            content, encoding = request.content, request.headers.get(hdrs.CONTENT_ENCODING, "")
            if content.is_eof() and not encoding and content.total_bytes <= limit:
                # Nearly every body arrives with its headers.
                return content.read_nowait()
            if (
                request.headers.get(hdrs.EXPECT, "").lower() == "100-continue"
                and not content.total_bytes
            ):
                await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            async with asyncio.timeout(config.server.stall_timeout):
                return bytes(await read_all(content.iter_any(), encoding, limit))
        except TooLargeError:
            raise RefusalError(
                413, f"the body is larger than limits.{limit_name} ({limit})"
            ) from None
        except TimeoutError:
            raise RefusalError(
                408, "the body took longer than server.stall_timeout to arrive"
            ) from None
        except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
            raise RefusalError(400, "the body is cut short or badly framed") from None
        except ValueError as error:
            raise RefusalError(400, str(error)) from None


def _not_ready() -> RefusalError:
    # SDKs treat a 4xx as final, so "not yet" must be a 503.
    return RefusalError(503, "this environment has no flags yet; try again shortly")
