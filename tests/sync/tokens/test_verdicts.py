"""The token state machine alone, with a clock that the test moves."""

import math
import re

import pytest

from edge.engine.scope import Scope
from edge.sync.tokens import verdicts as module
from edge.sync.tokens.verdicts import (
    LAPSE_INTERVALS,
    NotAdmitted,
    Outcome,
    SavedVerdict,
    TokenLimits,
    TokenVerdicts,
    digest,
)

INTERVAL = 1000
LAPSE = LAPSE_INTERVALS * INTERVAL
SCOPE = Scope(projects=frozenset({"p1"}))
OTHER_SCOPE = Scope(projects=frozenset({"p2"}))
BAD, WAIT, UNCHECKED = NotAdmitted.BAD, NotAdmitted.WAIT, NotAdmitted.UNCHECKED


class Verdicts(TokenVerdicts):
    def __init__(self, capacity=3, max_waiting=2):
        self.now = 0
        super().__init__(TokenLimits(INTERVAL, capacity, max_waiting), clock=lambda: self.now)

    def restore_one(self, scope, age, unconfirmed_seconds=0, token="t"):
        return self.restore({digest(token): SavedVerdict(scope, age, unconfirmed_seconds)})

    def due(self):
        self.queue_rechecks()
        return self.begin_checks(10)


@pytest.fixture
def verdicts():
    return Verdicts()


def documented_moves():
    outcomes = [["CONFIRMED"], ["UNCLEAR"], ["REVOKED", "INVALID"], ["FAILED"]]
    rows = re.findall(r"(?m)^ +(\w+) +(good) +(\w+) +(\w+) +(\w+)$", module.__doc__)
    assert len(rows) == 4
    for before, *afters in rows:
        for names, after in zip(outcomes, afters, strict=True):
            for name in names:
                yield before, name, after


@pytest.mark.parametrize(("before", "outcome", "after"), list(documented_moves()))
def test_the_table_of_moves_is_true(verdicts, before, outcome, after):
    if before != "unknown":
        verdicts.record("t", Outcome.REVOKED if before == "bad" else Outcome.CONFIRMED, SCOPE)
    if before == "lapsed":
        verdicts.note_reachable(LAPSE + 1)

    revision = verdicts.revision
    has_lost_scope = verdicts.record("t", Outcome[outcome], SCOPE)
    assert verdicts.last_known("t") == {"good": SCOPE, "bad": BAD}.get(after, UNCHECKED)
    assert has_lost_scope == (before == "good" and after == "bad")

    is_made_up = before == "unknown" and outcome == "INVALID"
    assert (verdicts.revision > revision) == (before != after and not is_made_up)


def test_a_narrower_scope_counts_as_a_loss(verdicts):
    verdicts.record("t", Outcome.CONFIRMED, SCOPE)
    assert verdicts.record("t", Outcome.CONFIRMED, OTHER_SCOPE)

    verdicts.record("wide", Outcome.CONFIRMED, Scope(projects=frozenset({"p1", "p2"})))
    assert verdicts.record("wide", Outcome.CONFIRMED, SCOPE)


def test_a_token_in_use_never_waits_and_an_idle_one_does(verdicts):
    for token in ("used", "idle"):
        verdicts.record(token, Outcome.CONFIRMED, SCOPE)
    assert verdicts.ask("used") == SCOPE
    assert verdicts.due() == []

    verdicts.now += INTERVAL
    assert verdicts.due() == ["used"]
    assert [verdicts.ask("used"), verdicts.ask("idle"), verdicts.ask("idle")] == [SCOPE, WAIT, WAIT]
    assert verdicts.due() == ["idle"]
    assert (verdicts.ask("idle"), verdicts.due()) == (WAIT, [])


@pytest.mark.parametrize(
    ("outcome", "seconds"), [(Outcome.FAILED, 5), (Outcome.UNCLEAR, 30), (Outcome.INVALID, 300)]
)
def test_when_the_next_check_is_due(verdicts, outcome, seconds):
    verdicts.restore_one(SCOPE, age=0)
    verdicts.record("t", outcome, SCOPE)
    verdicts.now += seconds - 1
    assert (verdicts.ask("t") != WAIT, verdicts.due()) == (True, [])
    verdicts.now += 1
    verdicts.ask("t")
    assert verdicts.due() == ["t"]


def test_a_token_from_a_backup_is_checked_again_after_a_failure(verdicts):
    verdicts.restore_one(SCOPE, age=0)
    verdicts.record("t", Outcome.FAILED)
    assert verdicts.ask("t") == SCOPE
    verdicts.now += INTERVAL
    assert verdicts.due() == ["t"]


def test_a_backups_word_alone_is_no_final_refusal(verdicts):
    verdicts.restore_one(None, age=0)
    verdicts.record("t", Outcome.FAILED)
    assert [verdicts.ask("t"), verdicts.last_known("t")] == [UNCHECKED] * 2


def test_a_full_queue_turns_away_only_tokens_that_were_not_good(verdicts):
    verdicts.restore_one(SCOPE, age=0, token="saved")
    answers = [verdicts.ask(token) for token in ("a", "b", "c", "a", "saved")]
    assert answers == [WAIT, WAIT, NotAdmitted.TOO_MANY, WAIT, WAIT]
    assert [verdicts.begin_checks(2), verdicts.begin_checks(2)] == [["a", "b"], ["saved"]]


def test_made_up_tokens_push_out_only_their_own_kind(verdicts):
    verdicts.record("good", Outcome.CONFIRMED, SCOPE)
    verdicts.record("revoked", Outcome.CONFIRMED, SCOPE)
    verdicts.record("revoked", Outcome.INVALID)
    for token in "abcd":
        verdicts.record(token, Outcome.INVALID)
    answers = [verdicts.last_known(token) for token in ("good", "revoked", "a", "b")]
    assert answers == [SCOPE, BAD, UNCHECKED, BAD]
    assert verdicts.save().keys() == {digest("good"), digest("revoked")}


def test_the_real_token_that_was_checked_longest_ago_makes_room(verdicts):
    for token in "abcad":
        verdicts.record(token, Outcome.CONFIRMED, SCOPE)
    verdicts.restore_one(SCOPE, age=0, token="saved")
    assert [token for token, _ in verdicts.good_tokens()] == ["c", "a", "d"]


def test_only_reachable_time_makes_a_token_lapse_also_across_a_restart(verdicts):
    verdicts.record("t", Outcome.CONFIRMED, SCOPE)
    verdicts.now += 10 * LAPSE
    verdicts.note_reachable(LAPSE - 1)
    saved = verdicts.save()

    restarted = Verdicts()
    restarted.restore(saved)
    assert restarted.last_known("t") == SCOPE
    restarted.note_reachable(2)
    assert (restarted.last_known("t"), restarted.revision) == (UNCHECKED, 1)

    # The backup still has it, from before it lapsed.
    restarted.restore(saved)
    assert (restarted.last_known("t"), restarted.save()) == (UNCHECKED, {})

    # Another replica has had it confirmed since.
    restarted.restore_one(OTHER_SCOPE, age=0)
    assert restarted.last_known("t") == OTHER_SCOPE
    restarted.note_reachable(LAPSE + 1)
    assert restarted.last_known("t") == UNCHECKED


def test_a_revocation_never_lapses(verdicts):
    verdicts.record("t", Outcome.REVOKED)
    verdicts.note_reachable(2 * LAPSE)
    assert verdicts.last_known("t") == BAD


@pytest.mark.parametrize("outcome", [Outcome.REVOKED, Outcome.INVALID])
def test_a_backup_never_makes_a_bad_token_good(verdicts, outcome):
    verdicts.record("t", outcome)
    verdicts.now += 100
    verdicts.restore_one(SCOPE, age=0)
    assert verdicts.last_known("t") == BAD
    assert (verdicts.save()[digest("t")].scope, verdicts.revision) == (None, 1)


@pytest.mark.parametrize(
    ("outcome", "age", "is_revoked"),
    [
        (Outcome.CONFIRMED, 50, True),
        (Outcome.CONFIRMED, 100.5, True),
        (Outcome.CONFIRMED, 150, False),
        (Outcome.UNCLEAR, 150, True),
        (Outcome.UNCLEAR, math.inf, True),
    ],
)
def test_a_saved_revocation_gives_way_only_to_a_later_clear_yes(verdicts, outcome, age, is_revoked):
    verdicts.record("t", outcome, SCOPE)
    verdicts.now += 100
    assert verdicts.restore_one(None, age=age) == is_revoked
    assert verdicts.last_known("t") == (UNCHECKED if is_revoked else SCOPE)


def test_a_backup_does_not_change_a_scope_that_was_checked_here(verdicts):
    verdicts.record("t", Outcome.CONFIRMED, SCOPE)
    verdicts.now += 100
    verdicts.restore_one(OTHER_SCOPE, age=0)
    assert verdicts.save()[digest("t")] == SavedVerdict(SCOPE, age=0, unconfirmed_seconds=0)


def test_only_good_tokens_that_were_met_here_are_listed(verdicts):
    verdicts.record("lapsed", Outcome.CONFIRMED, SCOPE)
    verdicts.note_reachable(LAPSE + 1)
    verdicts.record("revoked", Outcome.REVOKED)
    verdicts.restore_one(SCOPE, age=0, token="saved")
    assert list(verdicts.good_tokens()) == []

    verdicts.record("good", Outcome.CONFIRMED, SCOPE)
    assert [token for token, _ in verdicts.good_tokens()] == ["good"]


def test_a_made_up_token_that_turns_out_real_is_saved_as_good(verdicts):
    verdicts.record("t", Outcome.INVALID)
    verdicts.record("t", Outcome.CONFIRMED, SCOPE)
    verdicts.restore(verdicts.save())
    assert verdicts.last_known("t") == SCOPE


def test_a_made_up_token_that_turns_out_to_be_revoked_is_saved(verdicts):
    verdicts.record("t", Outcome.INVALID)
    revision = verdicts.revision
    verdicts.record("t", Outcome.REVOKED)
    assert verdicts.revision > revision
    assert verdicts.save()[digest("t")].scope is None


def test_a_backup_cannot_undo_or_blur_a_refusal_that_was_heard_here(verdicts):
    verdicts.record("t", Outcome.REVOKED)
    verdicts.now += 100
    assert verdicts.restore_one(None, age=0) is False
    assert verdicts.ask("t") is BAD
