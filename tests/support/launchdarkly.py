"""Short ways to write LaunchDarkly's JSON."""

import base64
import json

from tests.support.stub import frame


def flag(key, *rules, value=True, browser=True, mobile=True, version=1, **more):
    """Gives `value` if it has no rules, or to whoever matches one; False to the rest."""
    return {
        "key": key,
        "version": version,
        "on": True,
        "salt": "salt",
        "variations": [False, value],
        "offVariation": 0,
        "fallthrough": {"variation": 0 if rules else 1},
        "rules": [
            {"id": f"r{n}", "variation": 1, "clauses": [clause]} for n, clause in enumerate(rules)
        ],
        "clientSideAvailability": {"usingEnvironmentId": browser, "usingMobileKey": mobile},
        **more,
    }


def clause(attribute, op, *values, **more):
    return {"attribute": attribute, "op": op, "values": list(values), "negate": False, **more}


def in_segment(*keys):
    return clause("", "segmentMatch", *keys)


def segment(key, version=1, **more):
    return {"key": key, "version": version, "salt": "salt", **more}


def big_segment(key, generation=1, **more):
    return segment(key, unbounded=True, generation=generation, **more)


def state(*flags, segments=()):
    return {
        "flags": {flag["key"]: flag for flag in flags},
        "segments": {segment["key"]: segment for segment in segments},
    }


def put(payload):
    return frame("put", {"path": "/", "data": payload})


def patch(item, section="flags"):
    return frame("patch", {"path": f"/{section}/{item['key']}", "data": item})


def delete(key, version, section="flags"):
    return frame("delete", {"path": f"/{section}/{key}", "version": version})


def encoded(context):
    return base64.urlsafe_b64encode(json.dumps(context).encode()).decode().rstrip("=")


USER = {"kind": "user", "key": "u1"}
