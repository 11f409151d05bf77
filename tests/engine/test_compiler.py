"""The compiler against the slow reader, on trees that no vendor shapes."""

import operator
import random

import pytest

from edge.engine import block, snapshot, tree
from edge.engine.document import Document
from edge.engine.matchers import Compare, Contains, EndsWith, OneOf, Predicate, StartsWith
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.types import Decision, Reason
from edge.vendors.registry import VENDORS
from tests.support.engine import compiled, decide
from tests.support.unleash import constraint, document, feature, when

WORDS = ["", "a", "ab", "b", "ba", "abc", "c"]
ATTRIBUTES = [
    tree.Attribute(name, lambda context, path: context.attributes.get(path), name) for name in "xy"
]
HASHED = tree.Attribute("x", lambda context, _: str(context.attributes["x"] or "").encode() or None)
RELATIONS = [operator.lt, operator.le, operator.eq, operator.ge, operator.gt]


def each(raw):
    return None if raw == "c" else raw if isinstance(raw, list) else [raw]


def random_test(rng):
    items = tuple(rng.sample(WORDS, rng.randint(0, 3)))
    shapes = [
        OneOf(frozenset(items)),
        StartsWith(items),
        EndsWith(items),
        Contains(items),
        Predicate(str.isalpha),
    ]
    matcher = rng.choice(
        [*shapes, *(Compare(rng.choice(RELATIONS), rng.choice(WORDS)) for _ in range(3))]
    )
    return tree.Test(
        rng.choice(ATTRIBUTES), each, matcher, "", (), rng.random() < 0.5, rng.random() < 0.5
    )


def random_flags(rng, count):
    shared = [random_test(rng) for _ in range(3)]
    group = tree.Group("group", tuple(shared[:2]))
    bucket = tree.Bucket(
        HASHED, lambda data, seed: sum(data) + seed, b"salt", 1, 4, rng.choice([0, tree.NO_BUCKET])
    )

    def decision():
        remark = "caveat" if rng.random() < 0.05 else ""
        return Decision(
            rng.randrange(1000), "", Reason.STATIC, fatal=rng.random() < 0.03, remark=remark
        )

    def condition():
        reference = tree.Ref(
            tree.Key(tree.FLAG, str(rng.randrange(count))), lambda it: it.value % 2 == 0, ""
        )
        others = [
            rng.choice(shared),
            group,
            tree.Share(bucket, 2),
            reference,
            tree.Fixed(rng.random() < 0.7, ""),
        ]
        return random_test(rng) if rng.random() < 0.6 else rng.choice(others)

    def rule():
        split = tree.Split(bucket, (1, 1, 3), (decision(), decision(), decision()))
        conditions = tuple(condition() for _ in range(rng.choice([0, 1, 1, 2, 3, 12])))
        return tree.Rule("", conditions, rng.choice([decision(), decision(), split]))

    keys = [tree.Key(tree.FLAG, str(number)) for number in range(count)]
    return {
        key: tree.Flag(key, tuple(rule() for _ in range(rng.randint(0, 4))), decision())
        for key in keys
    }


@pytest.mark.parametrize("seed", range(60))
def test_the_compiler_agrees_with_the_slow_reader(seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr(snapshot, "FLAGS_PER_BLOCK", 7)
        monkeypatch.setattr(block, "MAX_INDEXED_SLOTS", 20)
    rng = random.Random(seed)
    flags = random_flags(rng, 20)
    built = Snapshot(Document({key.name: b"" for key in flags}), lambda key, _: flags[key])
    seen = set()
    for _ in range(40):
        context = {
            name: rng.choice([None, *WORDS, rng.sample(WORDS, rng.randint(0, 3))]) for name in "xy"
        }
        seen.add(tuple(it.value for it in decide(built, context).values()))
    assert len(seen) > 1


def test_a_change_redoes_only_what_rests_on_it():
    def payload(plan):
        segments = [{"id": 1, "constraints": [constraint("plan", "IN", [plan])]}]
        return document(
            feature("alone"), feature("segmented", when(segments=[1])), segments=segments
        )

    old = compiled("unleash", payload("pro"))
    new = Snapshot(VENDORS["unleash"].read(payload("team")), VENDORS["unleash"].lower, old)
    assert new.find("alone", Scope()) is old.find("alone", Scope())
    assert [decide(it, {"plan": "team"})["segmented"].value for it in (old, new)] == [False, True]


def test_a_new_flag_disturbs_one_block(monkeypatch):
    monkeypatch.setattr(snapshot, "FLAGS_PER_BLOCK", 8)
    flags = [feature(f"f{n:02}", enabled=n % 3 == 0) for n in range(40)]
    old = compiled("unleash", document(*flags))
    new = Snapshot(
        VENDORS["unleash"].read(document(feature("a"), *flags)), VENDORS["unleash"].lower, old
    )
    assert [it in old._blocks for it in new._blocks] == [False, True, True, True, True]
    assert [it.value for it in decide(new, {}).values()] == [True, *(it["enabled"] for it in flags)]
