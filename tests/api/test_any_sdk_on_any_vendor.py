"""All 12 pairs of api and vendor."""

import json
import time
from urllib.parse import urlencode

import pytest

from tests.support import configcat as cc
from tests.support import launchdarkly as ld
from tests.support import unleash as un
from tests.support.vendors import VENDORS, flags_on

FIXED = {"text": "hello", "whole": 5, "fraction": 2.5, "object": {"a": [1]}}
HALVES = {"rollout": {"variations": [{"variation": n, "weight": 50_000} for n in (0, 1)]}}


def unleash_value(name, value):
    kind = {str: "string", dict: "json"}.get(type(value), "number")
    return un.feature(
        name,
        un.when(
            variants=[un.variant("v", 1000, kind, value if kind == "string" else json.dumps(value))]
        ),
    )


DOCUMENTS = {
    "unleash": un.document(
        un.feature(
            "rule",
            un.when(
                *(
                    un.constraint(k, "IN", [v])
                    for k, v in [("email", "a@x"), ("country", "DE"), ("plan", "pro")]
                )
            ),
        ),
        un.feature("listed", un.when(un.constraint("userId", "IN", ["u3"]))),
        un.feature("rollout", un.rollout(50)),
        *(unleash_value(*name_and_value) for name_and_value in FIXED.items()),
    ),
    "launchdarkly": ld.state(
        ld.flag(
            "rule",
            rules=[
                {
                    "variation": 1,
                    "clauses": [
                        ld.clause(k, "in", v)
                        for k, v in [("email", "a@x"), ("country", "DE"), ("plan", "pro")]
                    ],
                }
            ],
            fallthrough={"variation": 0},
        ),
        ld.flag("listed", ld.clause("key", "in", "u3")),
        ld.flag("rollout", fallthrough=HALVES),
        *(ld.flag(name, value=value) for name, value in FIXED.items()),
    ),
    "configcat": cc.config(
        rule=cc.setting(
            False,
            cc.rule(
                True,
                cc.user("Email", 28, "a@x"),
                cc.user("Country", 28, "DE"),
                cc.user("plan", 28, "pro"),
            ),
        ),
        listed=cc.setting(False, cc.rule(True, cc.user("Identifier", 28, "u3"))),
        rollout=cc.setting(False, p=cc.options((50, False), (50, True))),
        **{name: cc.setting(value) for name, value in FIXED.items() if name != "object"},
    ),
}


async def through_unleash(edge, key, attributes, query=""):
    def value(toggle):
        payload = toggle["variant"].get("payload")
        assert toggle["enabled"] or not payload
        return (
            toggle["enabled"]
            if not payload
            else payload["value"]
            if payload["type"] == "string"
            else json.loads(payload["value"])
        )

    context = urlencode(
        {"userId": key, **{f"properties[{name}]": value for name, value in attributes.items()}}
    )
    answer = await edge.get(f"/api/frontend/all?{context}&{query}", "web")
    return {toggle["name"]: value(toggle) for toggle in answer.json["toggles"]}


async def through_launchdarkly(edge, key, attributes, query=""):
    context = ld.encoded({"kind": "multi", "user": {"key": key, **attributes}, "org": {"key": "o"}})
    answer = await edge.get(f"/sdk/evalx/web/contexts/{context}?{query}")
    return {name: result["value"] for name, result in answer.json.items()}


async def through_configcat(edge, key, attributes, query=""):
    user = {
        "Identifier": key,
        **{{"email": "Email", "country": "Country"}.get(k, k): v for k, v in attributes.items()},
    }
    results = (await edge.post(f"/api/web/eval-all?{query}", json={"user": user})).json
    return {
        name: json.loads(result["value"]) if name == "object" else result["value"]
        for name, result in results.items()
    }


async def through_ofrep(edge, key, attributes, query=""):
    answer = await edge.post(
        f"/ofrep/v1/evaluate/flags?{query}", "web", {"context": {"targetingKey": key, **attributes}}
    )
    return {flag["key"]: flag.get("value") for flag in answer.json["flags"]}


APIS = {
    "unleash": through_unleash,
    "launchdarkly": through_launchdarkly,
    "configcat": through_configcat,
    "ofrep": through_ofrep,
}


@pytest.mark.parametrize("api", APIS)
@pytest.mark.parametrize("vendor", VENDORS)
async def test_a_user_gets_the_same_decision_through_every_api(serve, vendor, api):
    edge = await serve(DOCUMENTS[vendor], {"vendor": vendor})
    fixed = {
        name: value for name, value in FIXED.items() if (vendor, name) != ("configcat", "object")
    }
    rolled_out = 0
    for number in range(40):
        user = (
            f"u{number}",
            {"email": "a@x", "country": "DE", "plan": "pro" if number % 2 else "free"},
        )
        native = await APIS[vendor](edge, *user)
        expected = {
            "rule": number % 2 == 1,
            "listed": number == 3,
            "rollout": native["rollout"],
            **fixed,
        }
        answered = json.dumps(await APIS[api](edge, *user), sort_keys=True)
        assert answered == json.dumps(expected, sort_keys=True)
        rolled_out += native["rollout"]
    assert 10 < rolled_out < 30


@pytest.mark.parametrize("api", APIS)
async def test_a_key_and_a_request_narrow_the_reply(serve, api):
    keys = [{"key": "web", "flags": ["one"], "prefixes": ["shop."]}]
    edge = await serve(
        flags_on("unleash", "one", "two", "shop.a", "shop.b"), {"frontend_keys": keys}
    )
    queries = ["", "namePrefix=sh,t", "flagNames=one,two", "flagNames=one&namePrefix=shop.b"]
    assert [list(await APIS[api](edge, "u", {}, query)) for query in queries] == [
        ["one", "shop.a", "shop.b"],
        ["shop.a", "shop.b"],
        ["one"],
        ["one", "shop.b"],
    ]


TYPED = {
    "unleash": un.document(
        un.feature("seats", un.when(un.constraint("Seats", "NUM_GT", "10"))),
        un.feature(
            "joined", un.when(un.constraint("joined", "DATE_AFTER", "2020-01-01T00:00:00Z"))
        ),
        un.feature("now", un.when(un.constraint("now", "DATE_AFTER", "2020-01-01T00:00:00Z"))),
        un.feature("beta", un.when(un.constraint("beta", "IN", ["true"]))),
    ),
    "launchdarkly": ld.state(
        ld.flag("seats", ld.clause("Seats", "greaterThan", 10)),
        *(ld.flag(name, ld.clause(name, "after", 1577836800000)) for name in ("joined", "now")),
        ld.flag("beta", ld.clause("beta", "in", True)),
    ),
    "configcat": cc.config(
        seats=cc.setting(False, cc.rule(True, cc.user("Seats", 14, 10))),
        **{
            name: cc.setting(False, cc.rule(True, cc.user(name, 19, 1577836800)))
            for name in ("joined", "now")
        },
        beta=cc.setting(False, cc.rule(True, cc.user("beta", 28, "true"))),
    ),
}


@pytest.mark.parametrize("api", APIS)
@pytest.mark.parametrize("vendor", VENDORS)
async def test_attributes_are_renamed_typed_and_given_defaults(serve, vendor, api):
    attributes = {
        "Seats": {"from": "seats", "type": "number"},
        "joined": {"type": "date"},
        "now": {"clock": True},
        "beta": {"type": "boolean", "default": "1"},
    }
    edge = await serve(TYPED[vendor], {"vendor": vendor, "attributes": attributes})
    for joined in (
        "2021-05-01",
        "2021-05-01T00:00:00+02:00",
        int(time.time()),
        int(time.time() * 1000),
    ):
        assert await APIS[api](
            edge, "u", {"seats": "11", "joined": joined, "now": 0}
        ) == dict.fromkeys(TYPED["configcat"]["f"], True)
    unfit = {"seats": "inf1", "joined": "soon", "beta": "FALSE"}
    assert await APIS[api](edge, "u", unfit) == {
        "seats": False,
        "joined": False,
        "now": True,
        "beta": False,
    }
