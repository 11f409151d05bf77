"""Turns ages into the dates that a backup holds, and back.

A running instance measures ages with a clock that cannot be set. Only a backup has dates, and the
clock that wrote those may have been wrong.
"""

import math
import time
from collections.abc import Mapping
from dataclasses import replace

from edge.sync.backup.format import Backup, VerdictDate
from edge.sync.tokens.verdicts import SavedVerdict

# Replicas' clocks differ a little, so a date may be this far ahead and still count as now.
ALLOWED_SKEW_SECONDS = 5

UNKNOWN_DATE = 0.0


def date_of(age: float) -> float:
    return max(UNKNOWN_DATE, time.time() - age)


def believable(date: float) -> float:
    """A date in the future says nothing, so it counts as the oldest there is."""
    if date > time.time() + ALLOWED_SKEW_SECONDS:
        return UNKNOWN_DATE
    return date


def age_of(date: float) -> float:
    return max(0.0, time.time() - believable(date))


def verdicts_in(backup: Backup) -> dict[str, SavedVerdict]:
    verdicts = {}
    # A release that keeps no dates may have written it.
    for digest, scope in backup.tokens.items():
        verdicts[digest] = SavedVerdict(scope, age=math.inf, unconfirmed_seconds=0)

    for digest, date in backup.token_dates.items():
        verdicts[digest] = SavedVerdict(
            scope=backup.tokens.get(digest),
            age=age_of(date.decided_at),
            unconfirmed_seconds=date.unconfirmed_seconds,
        )
    return verdicts


def with_verdicts(backup: Backup, verdicts: Mapping[str, SavedVerdict]) -> Backup:
    tokens = {}
    token_dates = {}
    for digest, verdict in verdicts.items():
        token_dates[digest] = VerdictDate(date_of(verdict.age), verdict.unconfirmed_seconds)
        if verdict.scope is not None:
            tokens[digest] = verdict.scope

    return replace(backup, tokens=tokens, token_dates=token_dates)
