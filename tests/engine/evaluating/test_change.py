"""A change affects a context if, and only if, a request would now get another reply."""

import random
from dataclasses import replace

import pytest

from edge.engine.compiler import layout
from edge.engine.evaluating.change import Change, Moment, changed_keys
from edge.engine.types import Context
from tests.support import trees


def spelled(name, decision):
    return repr((name, decision)).encode()


def parity(name, decision):
    """Like most apis, this makes the same of several decisions, and leaves some flags out."""
    if decision.value % 2:
        return b""
    return name.encode() + b","


def edited(rng, flags, *, cycles):
    """The flags, with a few of them rewritten, moved or removed."""
    others = trees.random_flags(
        random.Random(rng.random()), len(flags), cycles=cycles, statuses=False
    )
    flags = dict(flags)
    for key in rng.sample(sorted(flags), rng.randint(1, 2)):
        is_referred_to = any(key in flag.references for flag in flags.values())
        kind = rng.choice(["rewrite", "rewrite", "move", "remove"])
        if kind == "move":
            flags[key] = replace(flags[key], project=rng.choice(trees.PROJECTS))
        elif kind == "remove" and not is_referred_to:
            del flags[key]
        elif flags.keys() >= set(others[key].references):
            flags[key] = others[key]
    return flags


@pytest.mark.parametrize("seed", range(40))
def test_affected_if_and_only_if_the_reply_differs(seed, monkeypatch):
    monkeypatch.setattr(layout, "FLAGS_PER_BLOCK", [4, 512][seed % 2])
    rng = random.Random(seed)
    cycles = seed % 3 == 0
    # A store_status comes from a stored segment, which puts any context in doubt.
    flags = trees.random_flags(rng, 15, cycles=cycles, statuses=False)
    first = trees.snapshot_of(flags)

    outcomes = set()
    for _ in range(4):
        second = trees.snapshot_of(edited(rng, flags, cycles=cycles), first)
        old, new = rng.sample([first, second], 2)
        change = Change(
            changed_keys(old.flags, new.flags), before=Moment(old, 0), after=Moment(new, 0)
        )
        change.compile({spelled}, before_block=lambda: None)

        for _ in range(25):
            scope = trees.random_scope(rng)
            context = Context(trees.random_attributes(rng), 0, 0)
            render = rng.choice([spelled, parity])
            old_reply = b"".join(old.views.get(scope).render(context, render))
            differs = old_reply != b"".join(new.views.get(scope).render(context, render))

            comparison = change.comparison_for(scope)
            assert comparison.may_affect(lambda _, context=context: context, render) == differs
            assert change.is_seen_by(scope) or not differs
            outcomes.add(differs)
    assert outcomes == {True, False}
