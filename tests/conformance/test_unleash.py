import json

from edge.api.unleash.toggles import toggle
from edge.dialects.unleash import from_body
from tests.support.engine import compiled, decide
from tests.support.tools import conformance

UNKNOWN = {
    "enabled": False,
    "variant": {"name": "disabled", "enabled": False, "feature_enabled": False},
}


def test_every_case_of_the_client_specification():
    folder, count = conformance("unleash"), 0
    for name in json.loads((folder / "index.json").read_bytes()):
        suite = json.loads((folder / name).read_bytes())
        snapshot = compiled("unleash", suite["state"])
        for member, part in (("tests", "enabled"), ("variantTests", "variant")):
            for case in suite.get(member, ()):
                decision = decide(snapshot, from_body(case["context"])).get(case["toggleName"])
                result = toggle(case["toggleName"], decision) if decision else UNKNOWN
                result["variant"].pop("featureEnabled", None)
                assert result[part] == case["expectedResult"], f"{name}: {case['description']}"
                count += 1
    assert count == 279
