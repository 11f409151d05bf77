"""On random flags and contexts, the compiler, the slow reader and LaunchDarkly's SDK must agree.

The generators leave out the cases in docs/launchdarkly.md where that SDK differs from Go's.
"""

import json
import random

import pytest
from ldclient import Config, Context, LDClient
from ldclient.integrations import Files

from edge.dialects.launchdarkly import read_context
from tests.support.engine import compiled, decide
from tests.support.launchdarkly import clause, flag, in_segment, segment, state
from tests.support.tools import quick_for_the_first

KEYS = ["a", "b", "c", "ü"]
VALUES = {
    "in": [*KEYS, 1, 1.0, 2.5, 0, "1", "user", "org"],
    "startsWith endsWith contains": ["", "a", "ab", "ba", "ü", 1],
    "matches": ["^a", "b$", "a|ü", "(", 1],
    "lessThan lessThanOrEqual greaterThan greaterThanOrEqual": [0, 1, 1.5, -2, "1", True],
    "before after": [
        0,
        1000,
        "1970-01-01T00:00:01Z",
        "1970-01-01T01:00:00.5+01:00",
        "1970-01-01",
        True,
    ],
    "semVerEqual semVerLessThan semVerGreaterThan": [
        "1",
        "1.0",
        "1.0.0+b",
        "1.0.0-rc.1",
        "2.1-rc",
        "v1.0.0",
        "01.0.0",
        1,
    ],
    "somethingNew": ["a"],
}
EVERY_VALUE = [value for values in VALUES.values() for value in values if value is not True]
KINDS = [{}, {"contextKind": "user"}, {"contextKind": "org"}]


def random_clause(rng, segments):
    if segments and rng.random() < 0.2:
        return in_segment(*rng.sample([*segments, "absent"], rng.randint(1, 2))) | {
            "negate": rng.random() < 0.3
        }
    operators, values = rng.choice(list(VALUES.items()))
    attribute = rng.choice(
        ["x", "x", "x", "y", "key", "kind", "anonymous", "/o/x", "/o/a~1b", "/x"]
    )
    operands = rng.sample(values, rng.randint(0, min(3, len(values))))
    return clause(
        attribute,
        rng.choice(operators.split()),
        *operands,
        negate=rng.random() < 0.3,
        **rng.choice(KINDS),
    )


def random_outcome(rng):
    if rng.random() < 0.6:
        return {"variation": rng.choice([0, 1, 2, 2, 1, 0, 9])}
    entries = [
        {
            "variation": n,
            "weight": rng.choice([10_000, 33_333, 50_000]),
            "untracked": rng.random() < 0.3,
        }
        for n in range(3)
    ]
    extras = rng.choice(
        [
            {},
            {"bucketBy": "id"},
            {"kind": "experiment", "bucketBy": "id"},
            {"kind": "experiment", "seed": 0},
        ]
    )
    return {"rollout": {"variations": entries, **extras, **rng.choice(KINDS)}}


def random_state(rng, count=20):
    def some(make, most=2):
        return [make() for _ in range(rng.randint(0, most))]

    def keys():
        return rng.sample(KEYS, rng.randint(0, 1))

    segments = []
    for number in range(4):
        earlier = [segment["key"] for segment in segments]
        weights = [{}, {"weight": 50_000}, {"weight": 30_000, "bucketBy": "id"}]
        rules = some(
            lambda earlier=earlier, weights=weights: {
                "id": "r",
                "clauses": some(lambda: random_clause(rng, earlier)),
                **rng.choice(weights),
            }
        )
        lists = {name: keys() for name in ("included", "excluded")}
        lists |= {
            f"{name}Contexts": [{"contextKind": "org", "values": keys()}]
            for name in ("included", "excluded")
        }
        segments.append(segment(f"s{number}", rules=rules, **rng.choice([lists, {}])))
    names = [segment["key"] for segment in segments]
    flags = [
        flag(f"f{number}")
        | {
            "on": rng.random() < 0.9,
            "variations": ["zero", 1, {"two": [2]}],
            "offVariation": rng.choice([0, 1, None]),
            "prerequisites": [
                {"key": f"f{rng.randint(0, count)}", "variation": rng.randrange(3)}
                for _ in range(rng.choice([0, 0, 0, 1, 2]))
            ],
            "targets": [{"variation": n, "values": keys()} for n in range(rng.randint(0, 2))],
            "contextTargets": some(
                lambda: rng.choice(
                    [
                        {"contextKind": "user", "values": [], "variation": 1},
                        {"contextKind": "org", "values": keys(), "variation": 2},
                    ]
                )
            ),
            "rules": some(
                lambda: {
                    "id": "r",
                    "clauses": some(lambda: random_clause(rng, names)),
                    **random_outcome(rng),
                },
                3,
            ),
            "fallthrough": random_outcome(rng),
        }
        for number in range(count)
    ]
    return state(*flags, segments=segments)


def random_context(rng):
    def member():
        given = {
            name: rng.choice([*EVERY_VALUE, rng.sample(EVERY_VALUE, 3), [], None]) for name in "xy"
        }
        nested = {
            "o": {"x": rng.choice(EVERY_VALUE), "a/b": "a"},
            "id": rng.choice(["i", 7, 1.5, True]),
        }
        return {"key": rng.choice([*KEYS, *(str(rng.random()) for _ in KEYS)]), **given, **nested}

    return rng.choice(
        [{"kind": "user", **member()}, {"kind": "multi", "user": member(), "org": member()}]
    )


@pytest.mark.parametrize("seed", quick_for_the_first(5, range(40)))
def test_no_difference(seed, tmp_path):
    rng = random.Random(seed)
    payload = random_state(rng)
    (tmp_path / "flags.json").write_text(json.dumps(payload))
    nowhere = dict.fromkeys(("base_uri", "events_uri", "stream_uri"), "http://127.0.0.1:9")
    source = Files.new_data_source([str(tmp_path / "flags.json")])
    snapshot = compiled("launchdarkly", payload)
    with LDClient(
        Config(
            "key",
            update_processor_class=source,
            send_events=False,
            diagnostic_opt_out=True,
            **nowhere,
        )
    ) as sdk:
        for _ in range(25):
            context = random_context(rng)
            for name, decision in decide(snapshot, read_context(context)).items():
                theirs = sdk.variation_detail(name, Context.from_dict(context), None)
                ours = (decision.value, decision.native["variation"], decision.native["reason"])
                assert ours == (theirs.value, theirs.variation_index, theirs.reason), (
                    payload["flags"][name],
                    context,
                )
