import json

from tests.support.engine import compiled, decide
from tests.support.tools import conformance


def test_every_check():
    count = 0
    for path in sorted(conformance("configcat").glob("*.json")):
        suite = json.loads(path.read_bytes())
        snapshot = compiled("configcat", suite["config"])
        for case in suite["cases"]:
            decisions = decide(
                snapshot, {} if case["user"] is None else {"Identifier": "", **case["user"]}
            )
            for name, expected in case.get("expect", {}).items():
                value = decisions[name].value
                assert (value, type(value) is bool) == (expected, type(expected) is bool), (
                    path.name,
                    name,
                    case["user"],
                )
                count += 1
            for name, expected in case.get("expectVariationId", {}).items():
                assert decisions[name].native["variationId"] == expected, (
                    path.name,
                    name,
                    case["user"],
                )
                count += 1
    assert count == 17_093
