"""Runs an SDK's request again, through its own route's guard and handler, and notes what that did.

So an explanation cannot read a request otherwise than the route does.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple, cast
from urllib.parse import urlsplit

from aiohttp import hdrs, web
from multidict import CIMultiDict

from edge.api.registry import SDK_APIS
from edge.dialects.base import Dialect
from edge.engine.rendering import Renderer
from edge.engine.scope import NameFilter, Scope
from edge.engine.types import NO_STORE, Attributes, Context, Decision, Json
from edge.engine.view import View
from edge.environment.flag_sources import FlagSource
from edge.environment.state import Environment
from edge.environment.usage import Usage
from edge.errors import RefusalError
from edge.ops.explain.question import OFREP_PATH, UNLEASH_PATH, Question, body_of, guess_path
from edge.refused_keys import Cause, KeyRefusalError
from edge.server.admission import admit
from edge.server.exchange import Exchange
from edge.server.hub import Producer
from edge.server.keys import Access
from edge.server.network import headers_for_attributes
from edge.server.reply import Reply, json_reply
from edge.server.routing import Resource, Route, Router
from edge.server.state import ServerState
from edge.server.stream import Interest


class NoEnvironmentError(RefusalError):
    """It is not clear which environment is meant."""


@dataclass
class _Request:
    """All that guards and evaluating handlers read of a request."""

    method: str
    headers: CIMultiDict[str]
    remote: str | None


class _Target(NamedTuple):
    resource: Resource
    params: dict[str, str]
    query: str
    is_guessed: bool


class Replay(Exchange):
    """An exchange with no caller. It reports no usage, and opens no stream."""

    def __init__(self, question: Question, state: ServerState) -> None:
        body = body_of(question, state.config.limits.context_depth)
        url = question.url
        if url is None and body is not None:
            url = guess_path(body)

        self.is_bare_context = url is None
        if url is None:
            url = OFREP_PATH
            body = {"context": question.context if body is None else body}

        target = _find_target(url)
        method, self.route = _choose_route(target.resource, has_body=body is not None)
        self.api = target.resource.api
        self.is_route_guessed = target.is_guessed or question.url is None

        headers = CIMultiDict(question.headers or {})
        # Or the reply would be compressed, or a mere 304.
        headers.popall(hdrs.ACCEPT_ENCODING, None)
        headers.popall(hdrs.IF_NONE_MATCH, None)
        if question.key:
            assert self.route.guard is not None
            for name in (state.config.server.key_header, *self.route.guard.other_key_headers):
                headers[name] = question.key
        request = _Request(method, headers, remote=question.address)
        super().__init__(
            cast(web.BaseRequest, request), state, params=target.params, query=target.query
        )

        self.question = question
        self._body = body or {}
        self.notes: list[str] = []
        """What may make this answer differ from the one that the SDK got."""
        self.evaluated_context: Context | None = None
        self.renderer: Renderer | None = None
        self.named_flags: list[str] | None = None
        self._flag_sources: list[FlagSource] = []

    async def admit(self) -> None:
        """Finds what the key sees. With no key, the request sees all of an environment."""
        question = self.question
        try:
            await self._admit_key()
        except KeyRefusalError as refusal:
            # A key in a pasted URL may be a mere stand-in, such as "id". Any other was really sent.
            was_sent = question.key or (question.headers and refusal.cause is not Cause.MISSING)
            if was_sent:
                message = f"the SDK is refused with {refusal.status}: {refusal}"
                raise RefusalError(400, f"{message} (key {refusal.fingerprint})") from None
            if refusal.cause is not Cause.MISSING:
                self.notes.append(f"An SDK that sends this URL's key is refused: {refusal}.")
        else:
            is_elsewhere = question.environment not in (None, self.access.environment.name)
            if question.key or question.headers or not is_elsewhere:
                return

        self.notes.append("No key was used, so no flag is hidden.")
        self.key = ""
        self.access = Access(choose_environment(self.state, question.environment), Scope())

    async def run(self) -> Reply:
        """Gives the reply that the SDK gets."""
        try:
            reply = await self.route.handler(self)
        except RefusalError as refusal:
            # Such as for a flag that is hidden or faulty, which is what is to be explained.
            if self.evaluated_context is None:
                raise
            return json_reply(self.api.error_body(refusal, self), refusal.status)

        if self.evaluated_context is None:
            raise RefusalError(400, "this request holds no context; paste one that fetches flags")
        # A stream's handler has not evaluated anything.
        for source, context in self.evaluated():
            await self._add_memberships(source, context, view=None)
        return reply

    def evaluated(self) -> list[tuple[FlagSource, Context]]:
        """Each flag source, with the context that its rules read. `run` must have been called."""
        assert self.evaluated_context is not None
        return list(zip(self.flag_sources(), self.contexts(self.evaluated_context), strict=True))

    def asked_scope(self, source: FlagSource) -> Scope:
        """Its flags that the key sees, the request asks for, and the question is about."""
        scope = source.scope
        if self.renderer is not None and self.name_filter is not None:
            scope = scope.with_filter(self.name_filter)

        if self.question.flag is not None:
            return scope.narrowed(frozenset({self.question.flag}), ())
        return scope.narrowed(frozenset(self.named_flags or ()), ())

    def flag_sources(self) -> list[FlagSource]:
        """They stay the same, though the flags may change while they are explained."""
        self._flag_sources = self._flag_sources or super().flag_sources()
        return self._flag_sources

    async def context_body(self) -> dict[str, Json]:
        return self._body

    def context(self, dialect: Dialect, attributes: Attributes) -> Context:
        # Taken now, so that they go with the lender that this context is built for.
        self.flag_sources()
        self.evaluated_context = super().context(dialect, attributes)
        return self.evaluated_context

    async def render(self, context: Context, render: Renderer) -> list[bytes]:
        self.renderer = render
        return await super().render(context, render)

    async def decide(self, names: list[str], context: Context) -> list[Decision | None]:
        self.named_flags = names
        return await super().decide(names, context)

    def interest_in_results(
        self, dialect: Dialect, attributes: Attributes, *, render: Renderer, only: NameFilter | None
    ) -> Interest:
        self.context(dialect, attributes)
        return Interest(self.access.scope)

    def stream(self, produce: Producer, interest: Interest | None = None) -> Reply:
        return Reply(200)

    async def report_usage(self, usage: Usage) -> None:
        pass

    async def _add_memberships(
        self, source: FlagSource, context: Context, view: View | None
    ) -> None:
        """Once, and for all flags, as any of them may be explained."""
        if context.memberships is NO_STORE:
            await source.add_memberships(context)

    def _trusted_headers(self, environment: Environment) -> Mapping[str, str] | None:
        if self.is_bare_context and self.question.headers is None:
            return None
        return headers_for_attributes(self.request, environment.settings.attributes)

    def _stored_for_comparing(self, dialect: Dialect, attributes: Attributes) -> None:
        """An operator's question is not traffic."""

    async def _admit_key(self) -> None:
        guard = self.route.guard
        assert guard is not None
        if self.question.key and guard.find_key(self) not in (None, self.question.key):
            raise RefusalError(400, "the URL holds another key than the one given; leave one out")

        try:
            await admit(self, guard)
        except KeyRefusalError as refusal:
            # The kind of key says nothing about a route that was only guessed.
            if refusal.cause is not Cause.WRONG_KIND or not self.is_route_guessed:
                raise


def choose_environment(state: ServerState, name: Json) -> Environment:
    """If there is only one, the name may be None."""
    candidates = [
        environment
        for environment in state.environments.values()
        if name in (None, environment.name)
    ]
    if len(candidates) != 1:
        raise NoEnvironmentError(
            400, f'"environment" must be one of: {", ".join(state.environments)}'
        )
    return candidates[0]


@lru_cache(maxsize=1)
def _router() -> Router:
    return Router(SDK_APIS)


def _find_target(url: str) -> _Target:
    try:
        parts = urlsplit(url.strip())
    except ValueError:
        raise RefusalError(400, '"url" is not a URL') from None

    # The base path, or one that a gateway takes off, may come before the route's own.
    segments = parts.path.split("/")
    for start in range(len(segments)):
        resource, params = _router().resolve("/" + "/".join(segments[start:]))
        if resource is not None:
            return _Target(resource, params, parts.query, is_guessed=False)

    if not parts.query:
        raise RefusalError(400, "this URL is no route that SDKs use; paste its JSON body instead")
    return _Target(_router().resources[UNLEASH_PATH], {}, parts.query, is_guessed=True)


def _choose_route(resource: Resource, *, has_body: bool) -> tuple[str, Route]:
    methods = ("POST", "REPORT", "GET") if has_body else ("GET",)
    for method in methods:
        route = resource.routes.get(method)
        if route is not None and route.evaluates:
            return method, route

    if any(route.evaluates for route in resource.routes.values()):
        raise RefusalError(400, 'this route has its context in the body; give that as "body"')
    raise RefusalError(400, f"{resource.path} evaluates no flags; paste a request that does")
