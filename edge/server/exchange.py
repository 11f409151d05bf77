"""One request, as a handler sees it."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import TypeVar

from aiohttp import web

from edge.dialects.base import Dialect
from edge.engine.block import Renderer
from edge.engine.evaluation import Evaluation
from edge.engine.scope import NameFilter
from edge.engine.snapshot import Snapshot
from edge.engine.tree import Role
from edge.engine.types import Attributes, Context, Decision, Json
from edge.environment.usage import Usage
from edge.errors import RefusalError
from edge.server.bodies import LARGE_BYTES, read_body
from edge.server.costly import ThreadedProducer, in_thread
from edge.server.hub import Caller, Producer
from edge.server.keys import Access, check_secure_hash
from edge.server.network import client_address
from edge.server.parsing import from_base64, parse_object, parse_query
from edge.server.reply import Reply
from edge.server.state import ServerState

T = TypeVar("T")

# Each prefix is tried on each flag, so a caller may not send just any number.
MAX_PREFIXES = 100
# Tiny items take many times their size once parsed. Those of real reports are larger than this.
MIN_BYTES_PER_USAGE_ITEM = 16
# Just putting a larger context in another vendor's form can take long.
LARGE_CONTEXT_BYTES = 8 * 1024


class Exchange:
    """A request together with what its key may see, and the steps that handlers share."""

    __slots__ = ("_ahead", "_sent_bytes", "access", "key", "params", "query", "request", "state")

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
        # The size of all that a context can have come in.
        self._sent_bytes = len(query)
        self._ahead: tuple[Snapshot, Evaluation] | None = None

    @property
    def has_known_key(self) -> bool:
        return hasattr(self, "access")

    @property
    def snapshot(self) -> Snapshot:
        if self._ahead:
            # The flags may have changed since, and a reply must not mix two versions.
            return self._ahead[0]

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

    async def context_to_evaluate(self, dialect: Dialect, attributes: Attributes) -> Context:
        """Like `context`. But a costly one is evaluated in a thread, ahead of `render` or `decide`.

        Those then only collect the results, so they do not hold up other requests.
        """
        if self._sent_bytes > LARGE_CONTEXT_BYTES:
            context = await self._in_thread(partial(self.context, dialect, attributes))
        else:
            context = self.context(dialect, attributes)

        snapshot = self.access.environment.snapshot
        if snapshot is None or self._sent_bytes <= snapshot.surely_cheap_bytes:
            return context

        if snapshot.cost.is_high_for(context.attributes):
            evaluation = snapshot.evaluate(context)
            await self._in_thread(evaluation.decide_all)
            self._ahead = (snapshot, evaluation)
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
        evaluation = self._ahead[1] if self._ahead else None
        return self.snapshot.render(
            context, self.access.scope, render, only=self.name_filter, evaluation=evaluation
        )

    def evaluation(self, context: Context) -> Evaluation:
        if self._ahead:
            return self._ahead[1]
        return self.snapshot.evaluate(context)

    def decide(self, name: str, context: Context) -> Decision | None:
        """Evaluates one flag. Gives None if it does not exist, or the caller may not see it."""
        flag = self.snapshot.find(name, self.access.scope)
        if flag is None:
            return None
        return self.evaluation(context).decision(flag.key)

    def stream(self, produce: Producer, *, evaluates: Context | None = None) -> Reply:
        """An event stream, which lasts for as long as the key keeps its access.

        `evaluates` is the context that `produce` evaluates, if it does.
        """
        self._ahead = None
        snapshot = self.snapshot

        state = self.state
        state.capacity.check_room_for_stream(state.hub.stream_count, state.config.limits)
        caller = Caller(self.key, self.access)
        if evaluates is None or not snapshot.cost.is_high_for(evaluates.attributes):
            return state.hub.open(caller, produce)

        producer = ThreadedProducer(produce)
        reply = state.hub.open(caller, producer)
        assert reply.frames is not None
        reply.frames = producer.fill_in(reply.frames)
        return reply

    def encoded_context(self, text: str) -> dict[str, Json]:
        """Reads a JSON object that came in the URL, in base64."""
        self._sent_bytes += len(text)
        return parse_object(from_base64(text), self.state.config.limits.context_depth)

    async def context_body(self) -> dict[str, Json]:
        config = self.state.config
        body = await read_body(self.request, config, "context_bytes", capacity=self.state.capacity)
        self._sent_bytes += len(body)
        return parse_object(body, config.limits.context_depth)

    async def usage_body(self) -> bytes:
        config = self.state.config
        body = await self.body("usage_bytes")
        if body.count(b",") > config.limits.usage_bytes // MIN_BYTES_PER_USAGE_ITEM:
            raise RefusalError(413, "the body has more items than fit limits.usage_bytes")
        return body

    async def parse_usage(self, body: bytes, parse: Callable[[bytes], T]) -> T:
        """What `parse` makes of the body, in a thread if that is large."""
        if len(body) <= LARGE_BYTES:
            return parse(body)
        return await in_thread(partial(parse, body))

    async def report_usage(self, usage: Usage) -> None:
        """Hands usage to the sync. Other requests are answered between the parts of a large one."""
        for number, part in enumerate(usage.in_parts()):
            if number:
                await asyncio.sleep(0)
            await self.state.sync.report_usage(self.access.environment.name, part)

    async def body(self, limit_name: str) -> bytes:
        state = self.state
        return await read_body(self.request, state.config, limit_name, capacity=state.capacity)

    async def _in_thread(self, work: Callable[[], T]) -> T:
        # Any number of contexts may be waiting their turn, and each holds memory meanwhile.
        self.state.capacity.check_memory(0, effect="large contexts are refused")
        return await in_thread(work)


def _no_flags_yet() -> RefusalError:
    # SDKs treat a 4xx as final, so "not yet" must be a 503.
    return RefusalError(503, "this environment has no flags yet; try again shortly")
