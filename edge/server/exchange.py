"""One request, as a handler sees it."""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

from aiohttp import web

from edge.dialects.base import Dialect
from edge.engine.json_text import mended
from edge.engine.member_keys import attributes_needed, member_keys
from edge.engine.rendering import Renderer
from edge.engine.scope import NameFilter
from edge.engine.snapshot import Snapshot
from edge.engine.tree import Attribute, Role
from edge.engine.types import Attributes, Context, Decision, Json
from edge.engine.view import View
from edge.environment.compiling import open_view
from edge.environment.usage import Usage
from edge.errors import RefusalError
from edge.server.bodies import LARGE_BYTES, read_body
from edge.server.costly import evaluate_in_thread, parse_in_thread, to_the_end
from edge.server.hub import Caller, Producer
from edge.server.keys import Access, check_secure_hash
from edge.server.network import client_address, trusted_headers
from edge.server.parsing import from_base64, parse_object, parse_query
from edge.server.reply import Reply
from edge.server.state import ServerState
from edge.server.stored_context import MAX_STORED_NAMES, StoredContext, storable_text
from edge.server.stream import Interest, Results

T = TypeVar("T")

# Each prefix is tried on each flag, so a caller may not send just any number.
MAX_PREFIXES = 100
# Tiny items take many times their size once parsed. Those of real reports are larger than this.
MIN_BYTES_PER_USAGE_ITEM = 16


class Exchange:
    """A request together with what its key may see, and the steps that handlers share."""

    __slots__ = ("access", "key", "other_key_headers", "params", "query", "request", "state")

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
        self.other_key_headers: tuple[str, ...] = ()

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
        headers = None
        if environment.settings.attributes:
            headers = self._trusted_headers()
        context = environment.context(dialect, attributes, address, headers=headers)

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
            names=frozenset(filter(None, names.split(","))),
            prefixes=tuple(prefix for prefix in listed_prefixes if prefix),
        )

    async def render(self, context: Context, render: Renderer) -> list[bytes]:
        """Evaluates every flag that the caller may see and has asked for."""
        snapshot = self.snapshot
        view = self._asked_view(snapshot)

        # Nearly every request ends here, and is spared the calls below.
        if not snapshot.flags_by_member_key and not self._needs_thread(snapshot, context):
            return view.render(context, render)

        work = partial(View.render, context=context, render=render)
        return await self._run(snapshot, view, context, work)

    async def evaluate(self, context: Context, work: Callable[[View], T]) -> T:
        """Like `render`, for a handler that needs more of one version of the flags."""
        snapshot = self.snapshot
        return await self._run(snapshot, self._asked_view(snapshot), context, work)

    async def decide(self, names: list[str], context: Context) -> list[Decision | None]:
        """Evaluates some flags. Gives None for one that is unknown, or hidden from the caller."""
        snapshot = self.snapshot
        view = self._view(snapshot).only(NameFilter(names=frozenset(names)))

        decisions = await self._run(snapshot, view, context, lambda view: view.decisions(context))
        return [decisions.get(name) for name in names]

    async def add_memberships(self, context: Context, attributes: list[Attribute]) -> None:
        """Looks up the big segments of the keys that the context has in these attributes."""
        memberships = self.access.environment.memberships
        keys = member_keys(attributes, context)
        if memberships is not None and keys:
            context.memberships = await memberships.look_up(keys)

    def interest_in_results(
        self,
        dialect: Dialect,
        attributes: Attributes,
        *,
        render: Renderer,
        only: NameFilter | None,
    ) -> Interest:
        """For a stream that needs to hear only of changes to this context's results.

        It refuses a context that `context` would refuse.
        """
        text = storable_text(attributes)
        self.context(dialect, attributes)

        scope = self.access.scope
        if only is not None and len(only.names) + len(only.prefixes) <= MAX_STORED_NAMES:
            scope = scope.narrowed(only.names, only.prefixes)
        if text is None:
            return Interest(scope)

        stored = StoredContext(
            text,
            dialect=dialect,
            environment=self.access.environment,
            request=self.request,
            state=self.state,
        )
        return Interest(scope, Results(stored, render))

    def stream(self, produce: Producer, interest: Interest | None = None) -> Reply:
        """An event stream, which lasts for as long as the key keeps its access.

        `produce` is called at once. Later it is called for changes that meet the interest or,
        without one, for each new document.
        """
        if self.access.environment.snapshot is None:
            raise _no_flags_yet()

        state = self.state
        state.capacity.check_room_for_stream(state.hub.stream_count, state.config.limits)
        return state.hub.open(Caller(self.key, self.access), produce, interest)

    def encoded_context(self, text: str) -> dict[str, Json]:
        """Reads a JSON object that came in the URL, in base64."""
        return parse_object(from_base64(text), self.state.config.limits.context_depth)

    async def context_body(self) -> dict[str, Json]:
        config = self.state.config
        body = await read_body(self.request, config, "context_bytes", capacity=self.state.capacity)
        return parse_object(body, config.limits.context_depth)

    async def usage_body(self) -> bytes:
        config = self.state.config
        body = await self.body("usage_bytes")
        if body.count(b",") > config.limits.usage_bytes // MIN_BYTES_PER_USAGE_ITEM:
            raise RefusalError(413, "the body has more items than fit limits.usage_bytes")
        return body

    async def accept_usage(self, body: bytes, parse: Callable[[bytes], Usage]) -> None:
        """Reports what `parse` makes of the body, which runs in a thread if that is large."""

        async def parse_and_report() -> None:
            await self.report_usage(await parse_in_thread(partial(_parse_leniently, parse, body)))

        if len(body) > LARGE_BYTES:
            await to_the_end(parse_and_report())
        else:
            await self.report_usage(_parse_leniently(parse, body))

    async def report_usage(self, usage: Usage) -> None:
        """Hands usage to the sync. Other requests are answered between the parts of a large one."""
        report = partial(self.state.sync.report_usage, self.access.environment.name)

        async def report_in_parts() -> None:
            for part in usage.in_parts():
                await report(part)
                await asyncio.sleep(0)

        if usage.is_large():
            await to_the_end(report_in_parts())
        else:
            await report(usage)

    async def body(self, limit_name: str) -> bytes:
        state = self.state
        return await read_body(self.request, state.config, limit_name, capacity=state.capacity)

    def _trusted_headers(self) -> Mapping[str, str] | None:
        attributes = self.access.environment.settings.attributes
        return trusted_headers(self.request, self.state.trusted_proxies, attributes)

    def _view(self, snapshot: Snapshot) -> View:
        scope = self.access.scope
        return snapshot.views.in_use.get(scope) or open_view(snapshot, scope)

    def _asked_view(self, snapshot: Snapshot) -> View:
        view = self._view(snapshot)
        only = self.name_filter
        if only is None:
            return view
        return view.only(only)

    def _needs_thread(self, snapshot: Snapshot, context: Context) -> bool:
        # Custom strategies are promised the event loop, and need not be safe in a thread.
        if self.access.environment.settings.strategies:
            return False
        return snapshot.cost.is_high_for(context)

    async def _run(
        self, snapshot: Snapshot, view: View, context: Context, work: Callable[[View], T]
    ) -> T:
        if snapshot.flags_by_member_key:
            await self.add_memberships(
                context, attributes_needed(snapshot.flags_by_member_key, view)
            )
        if not self._needs_thread(snapshot, context):
            return work(view)

        # Any number of contexts may be waiting their turn, and each holds memory meanwhile.
        self.state.capacity.check_memory(0, effect="large contexts are refused")
        return await evaluate_in_thread(partial(work, view))


def _parse_leniently(parse: Callable[[bytes], Usage], body: bytes) -> Usage:
    try:
        return parse(body)
    except RefusalError as refusal:
        if refusal.status != 400:
            raise
        repaired = mended(body)
        if repaired == body:
            raise
    return parse(repaired)


def _no_flags_yet() -> RefusalError:
    # SDKs treat a 4xx as final, so "not yet" must be a 503.
    return RefusalError(503, "this environment has no flags yet; try again shortly")
