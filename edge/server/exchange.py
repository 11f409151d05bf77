"""One request, as a handler sees it."""

import asyncio
from collections.abc import Callable, Mapping
from functools import partial
from typing import TypeVar

from aiohttp import web

from edge.comparison.sdk_view import SdkView
from edge.dialects.base import Dialect
from edge.engine.rendering import Renderer
from edge.engine.scope import NameFilter
from edge.engine.snapshot import Snapshot
from edge.engine.tree import Role
from edge.engine.types import Attributes, Context, Decision, Json
from edge.engine.view import View
from edge.environment.compiling import open_view
from edge.environment.flag_sources import FlagSource, flag_sources, no_flags_yet
from edge.environment.state import Environment
from edge.environment.usage import Usage
from edge.errors import RefusalError
from edge.server.bodies import read_body
from edge.server.costly import evaluate_in_thread, run_shielded
from edge.server.hub import Caller, Producer
from edge.server.keys import Access
from edge.server.live_comparer import Sample, is_sampled
from edge.server.network import client_address, trusted_headers
from edge.server.parsing import from_base64, parse_object, parse_query
from edge.server.reply import Reply
from edge.server.secure_mode import Reading, check_hash
from edge.server.state import ServerState
from edge.server.stored_context import MAX_STORED_NAMES, StoredContext, storable_text
from edge.server.stream import Interest, Results

T = TypeVar("T")

# Each prefix is tried on each flag, so a caller may not send just any number.
MAX_PREFIXES = 100


class Exchange:
    """A request together with what its key may see, and the steps that handlers share."""

    __slots__ = (
        "_to_compare",
        "access",
        "key",
        "lender_context",
        "other_key_headers",
        "params",
        "query",
        "request",
        "sdk_view",
        "state",
    )

    # These are set once the route's guard has recognised the key.
    access: Access
    key: str
    sdk_view: SdkView | None

    # These are set by `context`.
    lender_context: Context | None
    """The same caller as the lender's rules read it, if the environment borrows flags."""
    _to_compare: StoredContext | None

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
        """The environment's own flags, without any that it borrows."""
        environment = self.access.environment
        if environment.snapshot is None:
            raise no_flags_yet(environment, environment)
        return environment.snapshot

    def flag_sources(self) -> list[FlagSource]:
        """All the flags that the key sees, borrowed ones too."""
        return flag_sources(self.access.environment, self.access.scope)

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

        # These come first, as building a context changes the attributes.
        self.lender_context = self._to_compare = as_sent = None
        if environment.settings.secure_mode and self.access.scope.role is Role.FRONTEND:
            as_sent = Reading(dialect, dialect.copy(attributes))
        if environment.compared_with is not None and is_sampled(environment):
            self._to_compare = self._stored_for_comparing(dialect, attributes)
        if environment.borrowing is not None:
            lender = environment.borrowing.lender
            self.lender_context = lender.context(
                dialect, dialect.copy(attributes), address, headers=self._trusted_headers(lender)
            )

        headers = None
        if environment.settings.attributes:
            headers = self._trusted_headers(environment)
        context = environment.context(dialect, attributes, address, headers=headers)

        # Checked here, for every api, or another api would be a way round it.
        if as_sent is not None:
            self._check_hash(as_sent, context)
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
        if self.lender_context is None and self._to_compare is None:
            # Nearly every request ends here, and is spared the calls below.
            snapshot = self.snapshot
            needs_thread = _needs_thread(self.access.environment, snapshot, context)
            if not needs_thread and not snapshot.flags_by_member_key:
                return self._own_view(snapshot).render(context, render)

        pieces, *borrowed = await self.evaluate(context, partial(View.render, render=render))
        for more_pieces in borrowed:
            pieces += more_pieces
        return pieces

    async def evaluate(self, context: Context, work: Callable[[View, Context], T]) -> list[T]:
        """Like `render`, for a handler that needs more. It gives a result for each flag source."""
        return await self._evaluate(context, work, self.name_filter)

    async def decide(self, names: list[str], context: Context) -> list[Decision | None]:
        """Evaluates some flags. Gives None for one that is unknown, or hidden from the caller."""
        decisions: dict[str, Decision] = {}
        for found in await self._evaluate(context, View.decisions, NameFilter(frozenset(names))):
            decisions.update(found)
        return [decisions.get(name) for name in names]

    def contexts(self, context: Context) -> list[Context]:
        """One for each flag source, given the one that `context` returned."""
        if self.lender_context is None:
            return [context]

        # A handler may have given the caller a number of its own.
        self.lender_context.random_number = context.random_number
        return [context, self.lender_context]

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

        stored = StoredContext(text, dialect=dialect, request=self.request, state=self.state)
        return Interest(scope, Results(stored, render))

    def stream(self, produce: Producer, interest: Interest | None = None) -> Reply:
        """An event stream, which lasts for as long as the key keeps its access.

        `produce` is called at once. Later it is called for changes that meet the interest or,
        without one, for each new document.
        """
        # Each raises if there are no flags yet. Streams of rules have no need of borrowed ones.
        if interest is not None:
            self.flag_sources()
        elif self.access.environment.snapshot is None:
            raise no_flags_yet(self.access.environment, self.access.environment)

        state = self.state
        state.capacity.check_room_for_stream(state.hub.stream_count, state.config.limits)
        return state.hub.open(Caller(self.key, self.access), produce, interest)

    def encoded_context(self, text: str) -> dict[str, Json]:
        """Reads a JSON object that came in the URL, in base64."""
        return parse_object(from_base64(text), self.state.config.limits.context_depth)

    async def context_body(self) -> dict[str, Json]:
        body = await self.body("context_bytes")
        return parse_object(body, self.state.config.limits.context_depth)

    async def report_usage(self, usage: Usage) -> None:
        """Hands usage to the sync. Other requests are answered between the parts of a large one."""
        report = partial(self.state.services.upstreams.report_usage, self.access.environment.name)

        async def report_in_parts() -> None:
            for part in usage.in_parts():
                await report(part)
                await asyncio.sleep(0)

        if usage.is_large():
            await run_shielded(report_in_parts())
        else:
            await report(usage)

    async def body(self, limit_name: str) -> bytes:
        state = self.state
        has_arrived = self.request.content.is_eof()
        body = await read_body(self.request, state.config, limit_name, capacity=state.capacity)
        if not has_arrived:
            await state.turns.wait_to_go_on()
        return body

    def _check_hash(self, sent: Reading, context: Context) -> None:
        environment = self.access.environment
        read = [Reading(environment.dialect, context.attributes)]
        if environment.borrowing is not None and self.lender_context is not None:
            lender = environment.borrowing.lender
            read.append(Reading(lender.dialect, self.lender_context.attributes))

        check_hash(self.query.get("h", ""), environment.settings, sent=sent, read=read)

    def _trusted_headers(self, environment: Environment) -> Mapping[str, str] | None:
        attributes = environment.settings.attributes
        return trusted_headers(self.request, self.state.trusted_proxies, attributes)

    def _stored_for_comparing(
        self, dialect: Dialect, attributes: Attributes
    ) -> StoredContext | None:
        text = storable_text(attributes)
        if text is None:
            self.state.comparer.count_skipped(self.access.environment)
            return None
        return StoredContext(text, dialect=dialect, request=self.request, state=self.state)

    def _own_view(self, snapshot: Snapshot) -> View:
        scope = self.access.scope
        view = snapshot.views.in_use.get(scope) or open_view(snapshot, scope)
        only = self.name_filter
        if only is None:
            return view
        return view.only(only)

    async def _evaluate(
        self, context: Context, work: Callable[[View, Context], T], only: NameFilter | None
    ) -> list[T]:
        results = []
        for source, its_context in zip(self.flag_sources(), self.contexts(context), strict=True):
            view = source.view(only)
            if source.snapshot.flags_by_member_key:
                await self._add_memberships(source, its_context, view)
                await self.state.turns.wait_to_go_on()

            if _needs_thread(source.environment, source.snapshot, its_context):
                # Any number of contexts may be waiting their turn, and each holds memory meanwhile.
                self.state.capacity.check_memory(0, effect="large contexts are refused")
                results.append(await evaluate_in_thread(partial(work, view, its_context)))
            else:
                results.append(work(view, its_context))

        if self._to_compare is not None and self.sdk_view is not None:
            sample = Sample(self.access, sdk=self.sdk_view, context_in=self._to_compare, only=only)
            self.state.comparer.add(sample)
        return results

    async def _add_memberships(self, source: FlagSource, context: Context, view: View) -> None:
        await source.add_memberships(context, view)


def _needs_thread(environment: Environment, snapshot: Snapshot, context: Context) -> bool:
    # Custom strategies are promised the event loop, and need not be safe in a thread.
    if environment.settings.strategies:
        return False
    return snapshot.cost.is_high_for(context)
