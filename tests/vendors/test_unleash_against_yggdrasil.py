"""Random flags and contexts: the compiler, the slow reader and Yggdrasil must agree."""

import json
import random

import pytest
from yggdrasil_engine.engine import UnleashEngine

from edge.api.unleash.toggles import toggle
from edge.dialects.unleash import from_body
from tests.support.engine import compiled, decide
from tests.support.tools import quick_for_the_first
from tests.support.unleash import constraint, document

WORDS = [
    "a",
    "A",
    "ab",
    "Ba",
    "pro",
    " pro",
    "",
    "ü1",
    "İx",
    "ΟΣ",
    "x@shop.example",
    'q"t',
    "a,b",
    "٣",
    "a\n",
]
NUMBERS = ["0", "-0", "1", "1.0", "2.5", "-3", "1e2", "100", "+7", "5."]
VERSIONS = [
    "1.0.0",
    "1.0.0-rc.1",
    "1.0.0-rc.10",
    "1.0.0-rc.a",
    "1.0.0-2",
    "1.2.3+b",
    "1.10.0",
    "2.0.0",
]
DATES = [
    "2020-01-01T00:00:00Z",
    "2020-01-01T01:00:00+01:00",
    "2022-06-05T21:43:22.500Z",
    "2090-01-01T00:00:00Z",
]
RANGES = ["10.0.0.0/8", "10.1.2.3", "192.168.1.77/24", "2001:db8::/32", "::1", "junk", "0.0.0.0/0"]
PATTERNS = [
    "^a",
    "a$",
    r"\d",
    r"^\w+$",
    r"[^\d]",
    r"\s",
    r"\W",
    "(?=a)",
    "[",
    "b|pro",
    "^.$",
    "[[:upper:]]",
]
GIVEN = {
    "text": WORDS,
    "number": [*NUMBERS, " 1", "0x1f", "inf", "-Infinity", "NaN", ".5", "1_0", "", "٣"],
    "version": [*VERSIONS, "v1.0.0", "1.0", "01.0.0", " 1.0.0", "1.0.0-01", "1.0.0\n"],
    "date": [
        *DATES,
        "2022-06-05 21:43:22Z",
        "2022-06-05t21:43:22.500000001z",
        "2020-01-01",
        "2020-02-30T00:00:00Z",
    ],
    "address": [
        "10.1.2.3",
        "192.168.1.1",
        "::1",
        "2001:db8::5",
        "::ffff:10.9.9.9",
        "010.1.2.3",
        "junk",
    ],
}
FIELDS = {
    "userId": "text",
    "appName": "text",
    "plan": "text",
    "seats": "number",
    "build": "version",
}
FIELDS |= {"currentTime": "date", "joined": "date", "remoteAddress": "address"}
ORDER = ["EQ", "GT", "GTE", "LT", "LTE"]


def random_constraint(rng):
    field = rng.choice(list(FIELDS))
    kind = FIELDS[field] if rng.random() < 0.9 else rng.choice(list(GIVEN))
    operator, operand = {
        "text": rng.choice(
            [
                (rng.choice(["IN", "NOT_IN"]), rng.sample(WORDS, rng.randint(0, 6))),
                (
                    f"STR_{rng.choice(['CONTAINS', 'STARTS_WITH', 'ENDS_WITH'])}",
                    rng.sample(WORDS, rng.randint(1, 3)),
                ),
                ("REGEX", rng.choice(PATTERNS)),
            ]
        ),
        "number": (f"NUM_{rng.choice(ORDER)}", rng.choice(NUMBERS)),
        "version": (f"SEMVER_{rng.choice(ORDER)}", rng.choice([*VERSIONS, "v1.0.0", "1.2"])),
        "date": (rng.choice(["DATE_AFTER", "DATE_BEFORE"]), rng.choice(DATES)),
        "address": ("IN_CIDR", rng.sample(RANGES, 2)),
    }[kind]
    return constraint(
        field, operator, operand, inverted=rng.random() < 0.4, caseInsensitive=rng.random() < 0.5
    )


def random_variants(rng, *, own):
    variants = []
    for number in range(rng.choice([0, 0, 1, 2, 3])):
        weight = rng.choice([1, 300, 500] if number == 0 else [0, 200, 500])
        variant = {
            "name": f"v{number}",
            "weight": weight,
            "stickiness": rng.choice(["default", "sessionId"]),
        }
        if rng.random() < 0.5:
            variant["payload"] = {"type": "string", "value": rng.choice(WORDS)}
        if own and rng.random() < 0.3:
            variant["overrides"] = [
                {"contextName": rng.choice(["userId", "plan"]), "values": rng.sample(WORDS, 4)}
            ]
        variants.append(variant)
    return variants


def random_strategy(rng):
    percent = str(rng.choice([0, 1, 30, 50, 99, 100, 100, "99.5"]))
    group = {"groupId": rng.choice(["g", "gü"])}
    stickiness = rng.choice(["default", "default", "userId", "plan"])
    name, parameters = rng.choice(
        [
            ("default", {}),
            ("default", {}),
            ("flexibleRollout", {"rollout": percent, "stickiness": stickiness, **group}),
            ("flexibleRollout", {"rollout": percent}),
            ("gradualRolloutUserId", {"percentage": percent, **rng.choice([group, group, {}])}),
            ("gradualRolloutSessionId", {"percentage": percent, **group}),
            ("gradualRolloutRandom", {"percentage": rng.choice(["0", "100"])}),
            ("userWithId", {"userIds": "a, pro ,ü1"}),
            ("remoteAddress", {"IPs": ", ".join(rng.sample(RANGES, 2))}),
            ("applicationHostname", {"hostNames": "other"}),
            ("somethingCustom", {}),
        ]
    )
    return {
        "name": name,
        "parameters": parameters,
        "constraints": [random_constraint(rng) for _ in range(rng.choice([0, 1, 1, 2, 6]))],
        "segments": rng.sample(range(3), rng.choice([0, 0, 0, 1, 2])),
        "variants": random_variants(rng, own=False),
    }


def random_document(rng, count=30):
    features = [
        {
            "name": f"f{number}",
            "enabled": rng.random() < 0.9,
            "strategies": [random_strategy(rng) for _ in range(rng.randint(0, 3))],
            "variants": random_variants(rng, own=True),
            "dependencies": [
                {
                    "feature": f"f{rng.randint(0, count)}",
                    "enabled": rng.random() < 0.7,
                    "variants": rng.choice([[], [], ["v0"], ["v1", "disabled"]]),
                }
                for _ in range(rng.choice([0, 0, 0, 1, 2]))
            ],
        }
        for number in range(count)
    ]
    return document(
        *features, segments=[{"id": n, "constraints": [random_constraint(rng)]} for n in range(3)]
    )


def random_context(rng):
    fields = {name: rng.choice(GIVEN[kind]) for name, kind in FIELDS.items() if rng.random() < 0.8}
    # With no id or time, Yggdrasil would use its own random numbers and clock.
    fields = {"currentTime": DATES[2], **fields, "sessionId": str(rng.random())}
    properties = {
        name: fields.pop(name) for name in ("plan", "seats", "build", "joined") if name in fields
    }
    return {**fields, "properties": properties}


@pytest.mark.parametrize("seed", quick_for_the_first(5, range(40)))
def test_no_difference(seed):
    rng = random.Random(seed)
    payload = random_document(rng)
    snapshot, yggdrasil = compiled("unleash", payload), UnleashEngine()
    assert not yggdrasil.take_state(json.dumps(payload))
    for _ in range(25):
        context = random_context(rng)
        has_ids = "userId" in context and "plan" in context["properties"]
        for name, decision in decide(snapshot, from_body(context)).items():
            ours, theirs = toggle(name, decision), yggdrasil.check_variant(name, context).variant
            where = (payload["features"][int(name[1:])], context)
            if has_ids or not (
                "dependencies" in where[0]
                and any(dependency["variants"] for dependency in where[0]["dependencies"])
            ):
                assert ours["enabled"] == yggdrasil.check_enabled(name, context).is_enabled, where
            if has_ids:
                our_variant = (ours["variant"]["name"], ours["variant"].get("payload"))
                assert our_variant == (theirs.name, theirs.payload), where
