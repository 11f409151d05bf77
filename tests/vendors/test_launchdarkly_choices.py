"""Where the official evaluators disagree, Go's is followed."""

import pytest

from edge.dialects.launchdarkly import canonical_key, read_context
from edge.engine.snapshot import Snapshot
from edge.errors import UnreadableError
from edge.sync.sources.files import read_flag_file
from edge.vendors import VENDORS
from tests.support.engine import compiled, decide
from tests.support.launchdarkly import USER, clause, flag, in_segment, segment, state

ORG = {"kind": "org", "key": "o1"}


def result(payload, context, name="f"):
    return decide(compiled("launchdarkly", payload), read_context(context))[name]


def spread(**rollout):
    entries = [{"variation": n, "weight": 1000 if n else 0} for n in range(101)]
    return state(
        flag(
            "f",
            variations=list(range(101)),
            fallthrough={"rollout": {"variations": entries, **rollout}},
        )
    )


@pytest.mark.parametrize(
    ("given", "operand"), [({"a": 1}, {"a": 1}), ([[1]], [1]), (True, 1), (0, False)]
)
def test_in_needs_a_scalar_of_the_same_type(given, operand):
    assert result(state(flag("f", clause("x", "in", operand))), USER | {"x": given}).value is False


def test_bucketing():
    by_x = spread(bucketBy="x")
    assert len({result(by_x, USER | {"x": given}).value for given in (5, 5.0, "5")}) == 1
    assert (
        result(spread(), {"key": "a", "secondary": "b"}).value
        == result(spread(), {"key": "a.b"}).value
    )
    assert result(spread(), ORG).value == 1
    assert result(spread(kind="experiment"), ORG).native["reason"] == {"kind": "FALLTHROUGH"}


def test_a_weighted_segment_rule_needs_its_member():
    payload = state(
        flag("f", in_segment("s")),
        segments=[segment("s", rules=[{"clauses": [], "weight": 100_000}])],
    )
    assert [result(payload, context).value for context in (USER, ORG)] == [True, False]


def test_a_prerequisites_bad_index_only_fails_the_prerequisite():
    payload = state(
        flag("p", fallthrough={"variation": 9}),
        flag("f", prerequisites=[{"key": "p", "variation": 1}]),
    )
    assert result(payload, USER).native["reason"]["kind"] == "PREREQUISITE_FAILED"


@pytest.mark.parametrize(
    "broken", [clause("key", "soundsLike", "u1"), clause("x", "after", "soon"), {"op": 5}]
)
def test_a_bad_rule_fails_alone_and_is_reported(broken):
    payload = state(flag("f", broken, clause("key", "in", "u1")))
    assert result(payload, USER | {"x": 1}).native["reason"]["ruleIndex"] == 1
    assert len(compiled("launchdarkly", payload).problems) == 1


def test_the_canonical_key():
    multi = {"kind": "multi", "user": {"key": "a:b"}, "org": {"key": "5%"}}
    keys = [canonical_key(read_context(context)) for context in (USER, ORG, multi)]
    assert keys == ["u1", "org:o1", "org:5%25:user:a%3Ab"]


def test_yaml_keeps_the_meaning_that_it_has_to_a_reader(tmp_path):
    (path := tmp_path / "flags.yaml").write_text("""
        flagValues: {country: NO, day: 2024-01-01, time: 1:30, ratio: 1e3, 7: true}
        flags:
          f: {on: true, variations: [a, b], fallthrough: {variation: 1}}
    """)
    snapshot = Snapshot(
        read_flag_file(path, VENDORS["launchdarkly"], 999), VENDORS["launchdarkly"].lower
    )
    values = {
        name: decision.value for name, decision in decide(snapshot, read_context(USER)).items()
    }
    assert values == {
        "country": "NO",
        "day": "2024-01-01",
        "time": "1:30",
        "ratio": 1000.0,
        "7": True,
        "f": "b",
    }


LAUGHS = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n", "it is empty"),
        ("flags: [", "not valid YAML"),
        ("features: []", "none of flags, flagValues and segments"),
        ("{flags: {a: {}}, flagValues: {a: 1}}", "'a' is in both"),
        ("flags: &a [*a]", "contains itself"),
        (LAUGHS, "aliases expand"),
    ],
)
def test_a_bad_file_names_its_fault(tmp_path, text, message):
    (path := tmp_path / "flags.yml").write_text(text)
    with pytest.raises(UnreadableError, match=message):
        read_flag_file(path, VENDORS["launchdarkly"], 9999)
