"""Random configs and users against ConfigCat's Python SDK; then where JavaScript's is followed."""

import hashlib
import json
import logging
import random

import pytest
from configcatclient import ConfigCatClient, ConfigCatOptions, PollingMode
from configcatclient.localfiledatasource import LocalFileFlagOverrides
from configcatclient.overridedatasource import OverrideBehaviour
from configcatclient.user import User

from edge.vendors.configcat.comparators import COMPARATORS
from tests.support.configcat import config, options, rule, served, setting, user
from tests.support.engine import compiled, decide
from tests.support.tools import quick_for_the_first

WORDS = ["a", "A", "ab", "ba", " a", "ü", "üa", "1", "2.5"]
VERSIONS = ["1.0.0", " 1.0.0 ", "1.0.0+b", "1.0.0-rc.1", "2.0.0", "1.0", ""]
GIVEN = [
    *WORDS,
    *VERSIONS,
    1,
    2.5,
    -3,
    "2,5",
    " 1 ",
    "NaN",
    "-Infinity",
    "0x1",
    '["a","ü"]',
    "[1]",
    "[]",
]
VALUES = [[True, False], ["x", "y"], [1, 2], [1.0, 2.5]]


def random_condition(rng, owner):
    number = rng.randrange(36)
    comparator = COMPARATORS[number]
    # In a segment, the SDKs disagree on an operand that is not a version.
    versions = VERSIONS[:-2] if owner.startswith("s") else VERSIONS
    operands = rng.sample(versions if "semver" in comparator.name else WORDS, rng.randint(1, 3))
    if "hashed" in comparator.name:
        prefixes = [
            f"{len(operand.encode())}_" if "WITH" in comparator.name else "" for operand in operands
        ]
        hashes = [
            hashlib.sha256(f"{operand}salt{owner}".encode()).hexdigest() for operand in operands
        ]
        operands = [prefix + hashed for prefix, hashed in zip(prefixes, hashes, strict=True)]
    operand = {"l": operands, "s": operands[0], "d": rng.choice([1, 2.5, 0])}[comparator.member]
    return user(rng.choice(["x", "y", "Email"]), number, operand)


def random_config(rng, count=20):
    kinds = [rng.choice(VALUES) for _ in range(count)]

    def condition(owner):
        other = rng.randrange(count)
        prerequisite = {
            "p": {
                "f": f"f{other}",
                "c": rng.randrange(2),
                "v": served(rng.choice(kinds[other]))["v"],
            }
        }
        segment = {"s": {"s": rng.randrange(3), "c": rng.randrange(2)}}
        return rng.choice(
            [prerequisite, segment, segment, *(random_condition(rng, owner) for _ in range(5))]
        )

    def shares(values):
        percent = rng.choice([0, 30, 50, 100])
        return options((percent, values[0]), (100 - percent, values[1]))

    def random_rule(owner, values):
        conditions = [condition(owner) for _ in range(rng.randint(1, 2))]
        return rng.choice([rule(values[1], *conditions), {"c": conditions, "p": shares(values)}])

    settings = {
        f"f{n}": setting(
            values[0], *(random_rule(f"f{n}", values) for _ in range(rng.randint(0, 3)))
        )
        | rng.choice([{}, {"p": shares(values)}])
        | rng.choice([{}, {}, {"a": "x"}])
        for n, values in enumerate(kinds)
    }
    segments = [
        {"n": f"s{n}", "r": [random_condition(rng, f"s{n}")["u"] for _ in range(n + 1)]}
        for n in range(3)
    ]
    return config(segments, **settings)


@pytest.mark.parametrize("seed", quick_for_the_first(5, range(40)))
def test_no_difference_from_the_python_sdk(seed, tmp_path, caplog):
    caplog.set_level(logging.CRITICAL, "configcatclient.configcatclient")
    rng = random.Random(seed)
    payload = random_config(rng)
    (tmp_path / "config.json").write_text(json.dumps(payload))
    overrides = LocalFileFlagOverrides(str(tmp_path / "config.json"), OverrideBehaviour.LocalOnly)
    local = ConfigCatOptions(
        "http://127.0.0.1:9", PollingMode.manual_poll(), flag_overrides=overrides
    )
    sdk, snapshot = ConfigCatClient.get(f"seed-{seed}", local), compiled("configcat", payload)
    try:
        for _ in range(25):
            custom = {name: rng.choice(GIVEN) for name in "xy" if rng.random() < 0.9}
            identifier, email = str(rng.random()), rng.choice(WORDS)
            present = rng.random() < 0.9
            attributes = {"Identifier": identifier, "Email": email, **custom} if present else {}
            for name, decision in decide(snapshot, attributes).items():
                theirs = sdk.get_value_details(
                    name, None, User(identifier, email, custom=custom) if present else None
                )
                ours = (decision.value, decision.native.get("variationId"))
                assert ours == (theirs.value, theirs.variation_id), (payload["f"][name], attributes)
    finally:
        sdk.close()


@pytest.mark.parametrize(
    ("given", "comparator", "operand", "expected"),
    [
        (True, 28, "true", True),
        (True, 11, 5, False),
        (1e16, 28, "10000000000000000", True),
        (1e-5, 28, "0.00001", True),
        (1e-7, 28, "1e-7", True),
        (1e21, 28, "1e+21", True),
        *((text, 11, 5, False) for text in ("1_000", "inf", "nan", "٣", ["1"])),
        ("v1.0.0", 4, ["1.0.0"], True),
        ("a", 99, "a", None),
        ("", 99, "a", False),
    ],
)
def test_where_javascript_is_followed(given, comparator, operand, expected):
    payload = config(
        f=setting(False, rule(True, user("x", comparator, operand))), other=setting(True)
    )
    decisions = decide(compiled("configcat", payload), {"x": given})
    assert (decisions["f"].value, decisions["other"].value) == (expected, True)


def test_percentages_where_javascript_is_followed():
    payload = config(
        short=setting("x", p=options((0, "y"))),
        by_id=setting("x", p=options((100, "y")), a="Identifier"),
    )
    found = {
        name: decision.value
        for name, decision in decide(compiled("configcat", payload), {"a": 1}).items()
    }
    assert found == {"short": None, "by_id": "y"}


def test_the_simplified_file_keeps_each_type():
    flags = {"label": "text", "limit": 5, "on": True, "rate": 2.0}
    assert repr(
        {
            name: decision.value
            for name, decision in decide(compiled("configcat", {"flags": flags}), {}).items()
        }
    ) == repr(flags)


def test_an_invalid_version_in_a_segment_is_false_as_in_javascript():
    segment = {"n": "s", "r": [user("x", 8, "1.0")["u"]]}
    payload = config([segment], f=setting(False, rule(True, {"s": {"s": 0, "c": 1}})))
    assert decide(compiled("configcat", payload), {"x": "2.0.0"})["f"].value is True
