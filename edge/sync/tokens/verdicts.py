"""Which tokens are let in. This state machine alone decides that, for every worker.

It does no I/O and reads no clock but the one it is given. validator.py makes the calls that it
asks for, and hands it their outcomes.

States
------

    unknown   nothing is known of the token
    good      the upstream confirmed it, with a scope
    lapsed    it was good, but the upstream has since been reachable for long without confirming it
    bad       the upstream refused it

Moves
-----

A check has one of five outcomes:

                 CONFIRMED   UNCLEAR   REVOKED or INVALID   FAILED
    unknown      good        good      bad                  unknown
    good         good        good      bad                  good
    lapsed       good        good      bad                  lapsed
    bad          good        bad       bad                  bad

So in doubt, a token that was last known good works, and only a clear yes readmits a bad one.

There are two other moves. A good token lapses after `LAPSE_INTERVALS` recheck intervals in which
the upstream was reachable; time in an outage does not count. And a backup, which other replicas
write too, can make an unknown token good or bad, and a good one bad, but never a bad one good.

Who waits
---------

A verdict is current for one recheck interval. A good token that was used in that time is checked
again in the background, and its requests never wait. Any other verdict that is not current, such
as one from a backup, makes requests wait for a check, which they all share. If that brings no
answer in time, `last_known` decides.
"""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from enum import Enum, auto
from itertools import islice
from typing import NamedTuple

from edge.engine.scope import Scope

# A day, at the default interval of five minutes.
LAPSE_INTERVALS = 288

# Each of these is cut short by a recheck interval that is shorter.
SECONDS_TO_KEEP_REFUSAL = 300
SECONDS_TO_RETRY_UNCLEAR = 30
SECONDS_TO_RETRY_FAILED = 5

# A date changes a little on its way through a backup. Two dates this close are the same one.
_SAME_DATE_SECONDS = 1


class Outcome(Enum):
    """What a check of one token found."""

    CONFIRMED = auto()
    UNCLEAR = auto()
    """The upstream lists it as valid, but could not show that it has not been revoked since."""
    REVOKED = auto()
    """The upstream lists it as valid, and yet refuses it."""
    INVALID = auto()
    """The upstream does not list it."""
    FAILED = auto()
    """The upstream did not answer."""


class NotAdmitted(Enum):
    """Why a token is given no scope."""

    BAD = auto()
    WAIT = auto()
    """A check is queued or under way. When it has ended, or takes too long, ask `last_known`."""
    TOO_MANY = auto()
    """So many new tokens are waiting that this one cannot be queued."""
    UNCHECKED = auto()


class TokenLimits(NamedTuple):
    """The settings that the state machine follows."""

    recheck_interval: float
    capacity: int
    """How many tokens are remembered. Made-up ones are counted apart from real ones."""
    max_waiting: int


class SavedVerdict(NamedTuple):
    """A verdict on its way to or from a backup."""

    scope: Scope | None
    """None for a token that was revoked."""
    age: float
    """Seconds since the upstream's last clear answer. It is infinite if that is not known."""
    unconfirmed_seconds: float
    """How long the upstream has been reachable since it last listed the token."""


@dataclass(slots=True)
class _Verdict:
    scope: Scope | None
    """None for a bad token."""
    decided_at: float
    """When the upstream last gave a clear answer."""
    listed_at: float
    """When the upstream last listed it, on the clock that runs only while that is reachable."""
    token: str | None = None
    """None until this instance has itself had an answer, as a backup holds only digests."""
    next_check_at: float = -math.inf
    is_in_use: bool = False
    """Whether it has been let in since the last answer."""


def digest(token: str) -> str:
    return hashlib.sha256(token.encode()).hexdigest()


class TokenVerdicts:
    """All that is known of one environment's tokens. The top of this module has the rules."""

    def __init__(self, limits: TokenLimits, clock: Callable[[], float]) -> None:
        self.revision = 0
        """Rises when a backup should be written: a real token has come, changed or gone."""
        self.losses = 0
        """Rises when that cannot wait: a token has lost its scope."""
        self._limits = limits
        self._clock = clock
        self._reachable_seconds = 0.0

        # Both are by digest, oldest first. They are apart so that a flood of made-up tokens can
        # push out neither a good token nor the memory of a revoked one.
        self._real: dict[str, _Verdict] = {}
        self._made_up: dict[str, _Verdict] = {}

        # The tokens that need a check, oldest first, and whether each check has begun.
        self._checks: dict[str, bool] = {}

    def set_limits(self, limits: TokenLimits) -> None:
        self._limits = limits
        latest = self._clock() + limits.recheck_interval
        for verdicts in (self._real, self._made_up):
            for verdict in verdicts.values():
                verdict.next_check_at = min(verdict.next_check_at, latest)

    def ask(self, token: str) -> Scope | NotAdmitted:
        """Decides on a request, and queues a check if one is needed."""
        verdict = self._verdict_of(digest(token))
        if verdict is not None:
            is_current = self._clock() < verdict.next_check_at
            if verdict.scope is None and is_current:
                return self.last_known(token)
            if verdict.scope is not None and (is_current or verdict.is_in_use):
                verdict.is_in_use = True
                return verdict.scope

        if token not in self._checks:
            was_good = verdict is not None and verdict.scope is not None
            if not was_good and len(self._checks) >= self._limits.max_waiting:
                return NotAdmitted.TOO_MANY
            self._checks[token] = False
        return NotAdmitted.WAIT

    def last_known(self, token: str) -> Scope | NotAdmitted:
        """Decides on a request without a check, however old the verdict is."""
        verdict = self._verdict_of(digest(token))
        if verdict is None:
            return NotAdmitted.UNCHECKED
        if verdict.scope is not None:
            return verdict.scope
        # SDKs take a refusal as final, so a backup's word is not enough for one.
        if verdict.token is None:
            return NotAdmitted.UNCHECKED
        return NotAdmitted.BAD

    def is_revoked(self, token: str) -> bool:
        """Whether it is bad, and yet was once a real token."""
        verdict = self._real.get(digest(token))
        return verdict is not None and verdict.scope is None

    def queue_rechecks(self) -> None:
        """Queues a check of each token that is in use, and whose verdict is no longer current."""
        now = self._clock()
        for verdict in self._real.values():
            if verdict.token and verdict.is_in_use and now >= verdict.next_check_at:
                self._checks.setdefault(verdict.token, False)

    def begin_checks(self, count: int) -> list[str]:
        """Gives up to `count` queued tokens. Each must get one call of `record`."""
        queued = (token for token, has_begun in self._checks.items() if not has_begun)
        tokens = list(islice(queued, count))
        for token in tokens:
            self._checks[token] = True
        return tokens

    def record(self, token: str, outcome: Outcome, scope: Scope | None = None) -> bool:
        """Ends a check, and says whether the token has lost the scope that it had.

        `scope` is what the upstream listed, for CONFIRMED and UNCLEAR.
        """
        self._checks.pop(token, None)
        name = digest(token)
        old = self._verdict_of(name)
        old_scope = old.scope if old else None
        was_bad = old is not None and old.scope is None

        if outcome is Outcome.FAILED or (outcome is Outcome.UNCLEAR and was_bad):
            if old is not None:
                old.next_check_at = self._after(SECONDS_TO_RETRY_FAILED)
                if not was_bad:
                    old.token = token
            return False

        new = _Verdict(
            scope=None, decided_at=self._clock(), listed_at=self._reachable_seconds, token=token
        )
        if outcome is Outcome.CONFIRMED:
            new.scope = scope
            new.next_check_at = self._after(math.inf)
        elif outcome is Outcome.UNCLEAR:
            new.scope = scope
            new.decided_at = old.decided_at if old else -math.inf
            new.next_check_at = self._after(SECONDS_TO_RETRY_UNCLEAR)
        else:
            new.next_check_at = self._after(SECONDS_TO_KEEP_REFUSAL)

        is_real = outcome is not Outcome.INVALID or name in self._real
        if is_real and (old is None or old.scope != new.scope or name in self._made_up):
            self.revision += 1
        self._store(name, new, is_real=is_real)

        has_lost_scope = old_scope is not None and old_scope != new.scope
        if has_lost_scope:
            self.losses += 1
        return has_lost_scope

    def note_reachable(self, seconds: float) -> None:
        """The upstream could have been asked all through the last `seconds`."""
        lapsed_before = self._count_lapsed()
        self._reachable_seconds += seconds
        if self._count_lapsed() != lapsed_before:
            self.revision += 1

    def count_real(self) -> int:
        return len(self._real)

    def good_tokens(self) -> Iterator[tuple[str, Scope]]:
        """Those that this instance has met itself."""
        for verdict in self._real.values():
            if verdict.token and verdict.scope and not self._has_lapsed(verdict):
                yield verdict.token, verdict.scope

    def save(self) -> dict[str, SavedVerdict]:
        """The good and the revoked tokens, by digest."""
        now = self._clock()
        saved = {}
        for name, verdict in self._real.items():
            if not self._has_lapsed(verdict):
                saved[name] = SavedVerdict(
                    scope=verdict.scope,
                    age=now - verdict.decided_at,
                    unconfirmed_seconds=self._reachable_seconds - verdict.listed_at,
                )
        return saved

    def restore(self, saved: Mapping[str, SavedVerdict]) -> bool:
        """Takes in a backup's verdicts, and says whether a token has lost its scope by that."""
        now = self._clock()
        has_revoked = False
        for name, entry in saved.items():
            theirs = _Verdict(
                scope=entry.scope,
                decided_at=now - entry.age,
                listed_at=self._reachable_seconds - entry.unconfirmed_seconds,
            )
            ours = self._real.get(name)

            if name in self._made_up:
                # We have been refused it, and now learn that it once was real.
                self._store(name, self._made_up[name], is_real=True)
                self.revision += 1
            elif ours is None:
                if len(self._real) < self._limits.capacity:
                    self._store(name, theirs, is_real=True)
            elif ours.scope is None:
                continue
            elif theirs.scope is None:
                if not _is_later(ours, theirs):
                    self._store(name, theirs, is_real=True)
                    has_revoked = True
            elif _is_later(theirs, ours):
                ours.decided_at = theirs.decided_at
                ours.listed_at = max(ours.listed_at, theirs.listed_at)
                if ours.token is None:
                    ours.scope = theirs.scope
        return has_revoked

    def _verdict_of(self, name: str) -> _Verdict | None:
        """A lapsed verdict counts as none. It is kept only so that a backup cannot revive it."""
        verdict = self._real.get(name) or self._made_up.get(name)
        if verdict is None or self._has_lapsed(verdict):
            return None
        return verdict

    def _has_lapsed(self, verdict: _Verdict) -> bool:
        unconfirmed_seconds = self._reachable_seconds - verdict.listed_at
        limit = LAPSE_INTERVALS * self._limits.recheck_interval
        return verdict.scope is not None and unconfirmed_seconds > limit

    def _count_lapsed(self) -> int:
        return sum(1 for verdict in self._real.values() if self._has_lapsed(verdict))

    def _after(self, seconds: float) -> float:
        return self._clock() + min(seconds, self._limits.recheck_interval)

    def _store(self, name: str, verdict: _Verdict, *, is_real: bool) -> None:
        self._real.pop(name, None)
        self._made_up.pop(name, None)

        verdicts = self._real if is_real else self._made_up
        verdicts[name] = verdict
        while len(verdicts) > self._limits.capacity:
            del verdicts[next(iter(verdicts))]


def _is_later(first: _Verdict, second: _Verdict) -> bool:
    return first.decided_at > second.decided_at + _SAME_DATE_SECONDS
