"""The compiler against the slow reader, on trees that no vendor shapes."""

import random

import pytest

from edge.engine.compiler import block, layout, stages
from edge.engine.evaluating import views
from edge.engine.evaluating.reader import Reader
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.types import Context
from edge.vendors import VENDORS
from tests.support import trees
from tests.support.engine import compiled, decide
from tests.support.unleash import constraint, document, feature, when


def spelled(name, decision):
    return repr((name, decision)).encode()


def value_alone(name, decision):
    return repr((name, decision.value)).encode()


@pytest.mark.parametrize("seed", range(120))
def test_the_compiler_agrees_with_the_slow_reader(seed, monkeypatch):
    has_cycles = seed % 3 == 0
    has_tight_limits = seed % 4 == 0
    if seed % 2:
        monkeypatch.setattr(layout, "FLAGS_PER_BLOCK", 7)
    if has_tight_limits:
        monkeypatch.setattr(block, "MAX_SLOTS", 6)
        monkeypatch.setattr(stages, "MAX_STAGES", 2)
        monkeypatch.setattr(stages, "MAX_STAGED_SLOTS", 30)
    rng = random.Random(seed)
    built = trees.snapshot_of(trees.random_flags(rng, 20, cycles=has_cycles))

    # Or the reader would only be compared with itself.
    if not has_cycles and not has_tight_limits:
        assert not any(part.uncompiled for part in built._blocks)

    seen = set()
    for _ in range(25):
        attributes = trees.random_attributes(rng)
        decisions = decide(built, attributes)
        seen.add(tuple(decision.value for decision in decisions.values()))

        # This leaves statuses out, so the reader is not asked about them.
        pieces = built.views.get(Scope()).render(Context(attributes, 0, 0), value_alone)
        assert b"".join(pieces) == b"".join(value_alone(*item) for item in decisions.items())
    assert len(seen) > 1


@pytest.mark.parametrize("seed", range(40))
def test_every_scope_and_filter_gets_what_it_sees_and_no_more(seed, monkeypatch):
    monkeypatch.setattr(layout, "FLAGS_PER_BLOCK", [7, 512][seed % 2])
    monkeypatch.setattr(views, "LEAST_FLAGS_SPARED", 1)
    rng = random.Random(seed)
    built = trees.snapshot_of(trees.random_flags(rng, 25, cycles=seed % 3 == 0))

    def check(scope):
        context = Context(trees.random_attributes(rng), 0, 0)
        only = trees.random_filter(rng)
        reader = Reader(built.flags, context)
        seen = [flag for flag in built.flags.values() if scope.sees(flag)]
        expected = {flag.key.name: reader.trace(flag.key).decision for flag in seen}
        admitted = {name: expected[name] for name in expected if only.admits(name)}

        whole = built.views.get(scope)
        assert list(whole.flags()) == seen
        for view, decisions in ((whole, expected), (whole.only(only), admitted)):
            assert view.decisions(context) == decisions
            pieces = view.render(context, spelled)
            assert b"".join(pieces) == b"".join(spelled(*item) for item in decisions.items())

    compiled_apart = 0
    for _ in range(20):
        scope = trees.random_scope(rng)
        check(scope)
        if built.views.reserve(scope):
            built.views.compile(scope, before_block=lambda: None)
            compiled_apart += 1
            check(scope)
    assert compiled_apart


def test_a_change_redoes_only_what_rests_on_it():
    def payload(plan):
        segments = [{"id": 1, "constraints": [constraint("plan", "IN", [plan])]}]
        return document(
            feature("alone"), feature("segmented", when(segments=[1])), segments=segments
        )

    old = compiled("unleash", payload("pro"))
    new = Snapshot(VENDORS["unleash"].read(payload("team")), VENDORS["unleash"].lower, old)
    assert new.find("alone", Scope()) is old.find("alone", Scope())
    values = [decide(snapshot, {"plan": "team"})["segmented"].value for snapshot in (old, new)]
    assert values == [False, True]


def test_a_new_flag_disturbs_one_block(monkeypatch):
    monkeypatch.setattr(layout, "FLAGS_PER_BLOCK", 8)
    flags = [feature(f"f{n:02}", enabled=n % 3 == 0) for n in range(40)]
    old = compiled("unleash", document(*flags))
    new = Snapshot(
        VENDORS["unleash"].read(document(feature("a"), *flags)), VENDORS["unleash"].lower, old
    )
    are_reused = [new_block in old._blocks for new_block in new._blocks]
    assert are_reused == [False, True, True, True, True]
    values = [decision.value for decision in decide(new, {}).values()]
    assert values == [True, *(flag["enabled"] for flag in flags)]
