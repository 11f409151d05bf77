"""One request, as a handler sees it."""

from aiohttp import web

from edge.dialects.base import Dialect
from edge.engine.block import Renderer
from edge.engine.scope import NameFilter
from edge.engine.snapshot import Snapshot
from edge.engine.tree import Role
from edge.engine.types import Attributes, Context, Decision, Json
from edge.errors import RefusalError
from edge.server.bodies import read_body
from edge.server.hub import Caller, Producer
from edge.server.keys import Access, check_secure_hash
from edge.server.network import client_address
from edge.server.parsing import from_base64, parse_object, parse_query
from edge.server.reply import Reply
from edge.server.state import ServerState

# Each prefix is tried on each flag, so a caller may not send just any number.
MAX_PREFIXES = 100
# Tiny items take many times their size once parsed. Those of real reports are larger than this.
MIN_BYTES_PER_USAGE_ITEM = 16


class Exchange:
    """A request together with what its key may see, and the steps that handlers share."""

    __slots__ = ("access", "key", "params", "query", "request", "state")

    # These two are set once the route's guard has recognised the key.
    access: Access
    key: str

    def __init__(
        self, request: web.BaseRequest, state: ServerState, params: dict[str, str], query: str
    ) -> None:
        self.request = request
        self.state = state
        self.params = params
        self.query = parse_query(query) if query else {}

    @property
    def has_known_key(self) -> bool:
        return hasattr(self, "access")

    @property
    def snapshot(self) -> Snapshot:
        snapshot = self.access.environment.snapshot
        if snapshot is None:
            raise _no_flags_yet()
        return snapshot

    def native_snapshot(self, dialect: Dialect) -> Snapshot:
        """For routes that hand out rules, which only the same vendor's SDKs can read."""
        vendor = self.access.environment.dialect
        if vendor is not dialect:
            raise RefusalError(
                404,
                f"this key is for {vendor.name} flags, "
                f"whose rules a {dialect.name} SDK cannot read",
            )
        return self.snapshot

    def context(self, dialect: Dialect, attributes: Attributes) -> Context:
        """The caller's attributes, which are in `dialect`, as the environment's rules read them."""
        environment = self.access.environment
        address = client_address(self.request, self.state.trusted_proxies)
        context = environment.context(dialect, attributes, address)

        # Checked here, for every api, or another api would be a way round it.
        if environment.settings.secure_mode and self.access.scope.role is Role.FRONTEND:
            check_secure_hash(
                given=self.query.get("h", ""),
                identity=environment.dialect.identity(context.attributes),
                signing_keys=environment.settings.signing_keys,
            )
        return context

    @property
    def name_filter(self) -> NameFilter | None:
        """The flags that the query asks for, if it does not want all."""
        names = self.query.get("flagNames", "")
        prefixes = self.query.get("namePrefix", "")
        if not names and not prefixes:
            return None

        listed_prefixes = prefixes.split(",", maxsplit=MAX_PREFIXES - 1)
        return NameFilter(
            names=frozenset(names.split(",")),
            prefixes=tuple(prefix for prefix in listed_prefixes if prefix),
        )

    def render(self, context: Context, render: Renderer) -> list[bytes]:
        """Evaluates every flag that the caller may see and has asked for."""
        return self.snapshot.render(context, self.access.scope, render, only=self.name_filter)

    def decide(self, name: str, context: Context) -> Decision | None:
        """Evaluates one flag. Gives None if it does not exist, or the caller may not see it."""
        snapshot = self.snapshot
        flag = snapshot.find(name, self.access.scope)
        if flag is None:
            return None
        return snapshot.evaluate(context).decision(flag.key)

    def stream(self, produce: Producer) -> Reply:
        """An event stream, which lasts for as long as the key keeps its access."""
        if self.access.environment.snapshot is None:
            raise _no_flags_yet()

        state = self.state
        state.capacity.check_room_for_stream(state.hub.stream_count, state.config.limits)
        return state.hub.open(Caller(self.key, self.access), produce)

    def encoded_context(self, text: str) -> dict[str, Json]:
        """Reads a JSON object that came in the URL, in base64."""
        return parse_object(from_base64(text), self.state.config.limits.context_depth)

    async def context_body(self) -> dict[str, Json]:
        config = self.state.config
        body = await read_body(self.request, config, "context_bytes")
        return parse_object(body, config.limits.context_depth)

    async def usage_body(self) -> bytes:
        config = self.state.config
        body = await read_body(self.request, config, "usage_bytes")
        if body.count(b",") > config.limits.usage_bytes // MIN_BYTES_PER_USAGE_ITEM:
            raise RefusalError(413, "the body has more items than fit limits.usage_bytes")
        return body

    async def body(self, limit_name: str) -> bytes:
        return await read_body(self.request, self.state.config, limit_name)


def _no_flags_yet() -> RefusalError:
    # SDKs treat a 4xx as final, so "not yet" must be a 503.
    return RefusalError(503, "this environment has no flags yet; try again shortly")
