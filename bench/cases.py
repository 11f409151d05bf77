"""A case is a flag document, the requests to make of it, and how to read the answers."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from urllib.parse import urlencode

from bench import translate, workloads

UPSTREAM_TOKEN = "*:development.upstream"
FRONTEND_KEY = "*:development.frontend"


@dataclass
class Case:
    name: str
    vendor: str
    document: dict
    requests: list
    """(method, path, body)"""
    route: str
    answers: Callable
    """Reduces a reply to what every contender must agree on."""
    key: str = FRONTEND_KEY
    token: str = UPSTREAM_TOKEN
    more_keys: tuple = ()
    """Requests take these and `key` in turn."""
    user_tokens: tuple = ()
    """One for each request, if there are any."""


def unleash(name):
    document, users = workloads.generate(name)

    def query(user):
        standard = ("appName", "userId", "sessionId")
        return urlencode(
            {key if key in standard else f"properties[{key}]": it for key, it in user.items()}
        )

    def answers(reply):
        return {
            it["name"]: (it["variant"]["name"], it["variant"].get("payload"))
            for it in reply["toggles"]
        }

    requests = [("GET", f"/api/frontend?{query(user)}", "") for user in users]
    return Case(name, "unleash", document, requests, "/api/frontend", answers)


def launchdarkly(workload="typical"):
    document, users = workloads.generate(workload)
    key = "0123456789abcdef01234567"
    contexts = ({"kind": "user", **translate.typed(user, "key", translate.NOW)} for user in users)
    requests = [("GET", f"/sdk/evalx/{key}/contexts/<<{_compact(it)}>>", "") for it in contexts]

    def answers(reply):
        return {name: (it["value"], it["variation"], it["version"]) for name, it in reply.items()}

    route = "/sdk/evalx/{key}/contexts/{context}"
    return Case(
        "launchdarkly",
        "launchdarkly",
        translate.launchdarkly(document),
        requests,
        route,
        answers,
        key,
        "sdk-upstream",
    )


def configcat():
    document, users = workloads.generate("typical")
    now = translate.seconds(translate.NOW)
    requests = [
        ("POST", "/api/web/eval-all", _compact({"user": translate.typed(it, "Identifier", now)}))
        for it in users
    ]
    token = f"configcat-sdk-1/{'a' * 22}/{'b' * 22}"
    return Case(
        "configcat",
        "configcat",
        translate.configcat(document),
        requests,
        "/api/{key}/eval-all",
        dict,
        "web",
        token,
    )


def configcat_hashed():
    case = configcat()
    return replace(case, name="configcat-hashed", document=translate.hashed(case.document))


def ofrep():
    document, users = workloads.generate("typical")
    route = "/ofrep/v1/evaluate/flags"
    requests = [
        ("POST", route, _compact({"context": translate.typed(it, "targetingKey", None)}))
        for it in users
    ]
    return Case("ofrep", "unleash", document, requests, route, dict)


def _compact(value):
    return json.dumps(value, separators=(",", ":"))


CASES = {name: partial(unleash, name) for name in workloads.SHAPES} | {
    "launchdarkly": launchdarkly,
    "configcat": configcat,
    "configcat-hashed": configcat_hashed,
    "ofrep": ofrep,
}
