"""Tokens that the config does not list: validated upstream, remembered, and checked again."""

import asyncio
import hashlib
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from itertools import compress

import orjson

from edge.config.model import EnvironmentSettings, Limits
from edge.engine.lowering import UNREADABLE
from edge.engine.scope import Scope
from edge.engine.tree import Role
from edge.errors import RefusalError, SyncError
from edge.metrics import TOKEN_CHECKS, Metrics
from edge.sync.client import UpstreamClient
from edge.vendors.base import TokenValidation

log = logging.getLogger(__name__)

BATCH = 100
CHECK_TIMEOUT = 5
SECOND_OPINION_TIMEOUT = 0.5
PROBE_TIMEOUT = 2
LONGEST_TICK = 5
REFUSAL_SECONDS = 300


def digest(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


class RateLimit:
    def __init__(self, per_second: int) -> None:
        self.per_second = per_second
        self._allowance = float(per_second)
        self._at = time.monotonic()

    def allows(self) -> bool:
        now = time.monotonic()
        self._allowance = min(self.per_second, self._allowance + (now - self._at) * self.per_second)
        self._at = now
        allowed = self._allowance >= 1
        self._allowance -= allowed
        return allowed


class TokenValidator:
    def __init__(
        self,
        client: UpstreamClient,
        validation: TokenValidation,
        settings: EnvironmentSettings,
        limits: Limits,
        on_revoked: Callable[[list[str]], None],
        metrics: Metrics,
    ) -> None:
        self.concerns = validation.concerns
        self.good: dict[str, Scope] = {}
        """By digest, which is all that a backup holds."""
        self.revision = 0
        self._client = client
        self._validation = validation
        self._settings = settings
        self.capacity = limits.cached_tokens
        self._on_revoked = on_revoked
        self._metrics = metrics
        self._own = [token for token in settings.tokens if self.concerns(token)]
        self._restored: set[str] = set()
        self._synced: dict[str, frozenset[str] | None] = {}
        """The projects of our own tokens. The flags outlast a revocation, so this does too."""
        self._due = dict.fromkeys(self._own, 0.0)
        # Apart from the good ones, so that a flood of made-up tokens cannot push those out.
        self._bad_until: dict[str, float] = {}
        self._checks: dict[str, asyncio.Task[bool]] = {}

    async def scope_of(self, token: str, rate: RateLimit) -> Scope | None:
        name = digest(token)
        if name not in self.good and self._bad_until.get(name, 0) < time.monotonic():
            if token not in self._checks:
                if not rate.allows():
                    raise RefusalError(
                        429,
                        f"more new tokens than limits.token_checks ({rate.per_second}) a second",
                    )
                unknown_own = (
                    it for it in self._own if digest(it) not in self.good and it != token
                )
                self._checks[token] = asyncio.create_task(self._check([token, *unknown_own]))
                self._checks[token].add_done_callback(lambda _: self._checks.pop(token))
            if not await asyncio.shield(self._checks[token]):
                raise RefusalError(
                    503, "this token is new here, and the upstream cannot check it just now"
                )
        elif name in self.good and token not in self._due:
            # A backup vouches for it, but the upstream may know better by now.
            self._due[token] = 0
            with suppress(TimeoutError):
                await asyncio.wait_for(self._check([token]), SECOND_OPINION_TIMEOUT)
        scope = self.good.get(name)
        if scope is None:
            return None
        if scope.role is Role.BACKEND and not self._is_synced(scope):
            raise RefusalError(
                403,
                "this token covers projects that Flag Edge's own tokens do not; "
                "add it to more_tokens",
            )
        return scope

    def restore_verdicts(self, verdicts: dict[str, Scope]) -> None:
        self._restored |= verdicts.keys() - self.good.keys()
        self.good = {
            name: it for name, it in verdicts.items() if name not in self._bad_until
        } | self.good

    def checked_here(self) -> tuple[dict[str, Scope], set[str]]:
        """The good and the bad, leaving out those that only a backup vouches for."""
        return {name: it for name, it in self.good.items() if name not in self._restored}, set(
            self._bad_until
        )

    def in_use(self) -> list[str]:
        return list(self._due)

    async def run(self) -> None:
        while True:
            now = time.monotonic()
            due = [token for token, at in self._due.items() if at <= now]
            for start in range(0, len(due), BATCH):
                await self._check(due[start : start + BATCH])
            await asyncio.sleep(min(LONGEST_TICK, self._settings.token_recheck_interval))

    def _is_synced(self, scope: Scope) -> bool:
        """A backend SDK takes what it gets as the whole, so a part would switch flags off."""
        own = [self._projects_of(token) for token in self._own]
        if not own or None in own:
            return True
        return scope.projects is not None and all(
            any(it in (synced or ()) for synced in own) for it in scope.projects
        )

    def _projects_of(self, own: str) -> frozenset[str] | None:
        if known := self.good.get(digest(own)):
            return known.projects
        stated = own.partition(":")[0]
        return self._synced.get(own, None if stated == "*" else frozenset({stated}))

    async def _check(self, tokens: list[str]) -> bool:
        try:
            reply = await asyncio.wait_for(
                self._client.fetch(self._validation.call(tokens)), CHECK_TIMEOUT
            )
            scopes = self._validation.read(orjson.loads(reply.body))
        except (SyncError, TimeoutError, *UNREADABLE) as error:
            log.debug(
                "%s: tokens could not be checked: %s", self._settings.name, type(error).__name__
            )
            self._metrics.add(TOKEN_CHECKS, self._settings.name, "failed")
            return False
        good = [token for token in tokens if token in scopes]
        revoked = list(compress(good, await asyncio.gather(*map(self._is_refused, good))))
        # If our own token is refused too, the fault may be the upstream's.
        if revoked and not await self._is_refused(self._settings.tokens[0]):
            scopes = {token: scope for token, scope in scopes.items() if token not in revoked}
        changed = [token for token in tokens if self._remember(token, scopes.get(token))]
        if changed:
            self._on_revoked(changed)
        return True

    async def _is_refused(self, token: str) -> bool:
        try:
            await asyncio.wait_for(self._client.fetch(self._validation.probe(token)), PROBE_TIMEOUT)
        except (SyncError, TimeoutError) as error:
            return isinstance(error, SyncError) and error.status == 401
        return False

    def _remember(self, token: str, scope: Scope | None) -> bool:
        """Says whether the token has lost the scope that it had."""
        name, interval = digest(token), self._settings.token_recheck_interval
        self._metrics.add(TOKEN_CHECKS, self._settings.name, "valid" if scope else "invalid")
        former = self.good.pop(name, None)
        self.revision += former != scope or name in self._restored
        self._restored.discard(name)
        if token in self._own and (known := scope or former):
            self._synced[token] = known.projects
        self._bad_until.pop(name, None)
        self._due.pop(token, None)
        if scope:
            self.good[name] = scope
            self._due[token] = time.monotonic() + interval
        else:
            self._bad_until[name] = time.monotonic() + min(interval, REFUSAL_SECONDS)
        for cache in (self.good, self._bad_until):
            if len(cache) > self.capacity:
                del cache[next(iter(cache))]
        if len(self._due) > self.capacity:
            # Whoever still used it unchecked would never lose it.
            del self._due[oldest := next(iter(self._due))]
            self._on_revoked([oldest])
        return former is not None and former != scope
