"""A stranger tries every route in the table, with every kind of key.

Nothing here lists routes. A request is made from a route's path and the schema that it declares.
"""

import json
import re
from urllib.parse import urlencode

import pytest

from tests.support import configcat as cc
from tests.support import launchdarkly as ld
from tests.support import unleash as un
from tests.support.identity import HEADER, SECRET, token, verifying
from tests.support.pairs import borrowing
from tests.support.vendors import VENDORS

PRIZE = "PRIZE"
FORGED = {
    "plan": "pro",
    "tier": "pro",
    "currentTime": "2090-01-01T00:00:00Z",
    "remoteAddress": "10.1.2.3",
    "userId": "alice",
}
PUBLIC_KEYS = ["web", "mobile"]
HIDDEN = "unreleased"


def gated_flags(vendor):
    """Each gives its prize, which has its name in it, only for one of the forged attributes."""
    if vendor == "unleash":
        gates = {
            "plan": un.constraint("plan", "IN", ["pro"]),
            "tier": un.constraint("tier", "IN", ["pro"]),
            "currentTime": un.constraint("currentTime", "DATE_AFTER", "2080-01-01T00:00:00Z"),
            "remoteAddress": un.constraint("remoteAddress", "IN_CIDR", ["10.0.0.0/8"]),
            "userId": un.constraint("userId", "IN", ["alice"]),
        }
        features = [
            un.feature(name, un.when(gate, variants=[un.variant(f"{PRIZE}-{name}")]))
            for name, gate in gates.items()
        ]
        hidden = [un.feature(HIDDEN, enabled=False), un.feature(f"{HIDDEN}-2", un.rollout(0))]
        return un.document(*features, *hidden, un.feature("open"))

    if vendor == "configcat":
        settings = {
            name: cc.setting("no", cc.rule(f"{PRIZE}-{name}", cc.user(attribute, 28, FORGED[name])))
            for name, attribute in zip(FORGED, [*list(FORGED)[:-1], "Identifier"], strict=True)
        }
        return cc.config(**settings)

    flags = [ld.flag("userId", ld.clause("key", "in", "alice"), value=f"{PRIZE}-userId")]
    for name in list(FORGED)[:-1]:
        clauses = [ld.clause(name, "in", FORGED[name], contextKind=k) for k in ("user", "org")]
        flags.append(ld.flag(name, *clauses, value=f"{PRIZE}-{name}"))
    hidden = ld.flag(HIDDEN, browser=False, mobile=False, on=False)
    child = ld.flag("open", prerequisites=[{"key": HIDDEN, "variation": 1}])
    return ld.state(*flags, hidden, child)


def guarded(vendor):
    settings = verifying(vendor, secret=SECRET) | {"hardened": True}
    settings["attributes"]["tier"] = {"claim": "app_metadata.plan"}
    return settings


def forms_of_request(key, flag):
    """For each schema of a body, every way in which it can hold the forged attributes."""
    member = {"key": "alice", **FORGED}
    contexts = [
        {"kind": "user", **member},
        {"kind": "org", **member},
        {"kind": "multi", "user": member, "org": member},
        {"key": "alice", "custom": FORGED},
    ]
    return {
        "UnleashRequest": [
            FORGED,
            {"context": {"sessionId": "alice", "properties": FORGED}},
            {"context": FORGED, "toggles": [flag]},
        ],
        "LaunchDarklyContext": contexts,
        "OpenFeatureRequest": [
            {"context": context} for context in [{"targetingKey": "alice", **FORGED}, *contexts[:3]]
        ],
        "ConfigCatRequest": [
            {"key": flag, "sdkKey": key, "user": {"Identifier": "alice", **FORGED}}
        ],
    }


def requests_for(method, path, route, key, flag):
    forms = forms_of_request(key, flag)
    if "{data}" in path:
        bodies = forms["ConfigCatRequest"]
    else:
        bodies = forms.get(route.messages.body, [{}])

    for number, body in enumerate(bodies):
        parts = {"key": key or "-", "name": flag, "context": ld.encoded(body)}
        parts["data"] = parts["context"]
        url = re.sub(r"\{(\w+)\*?\}", lambda found, parts=parts: parts[found[1]], path)
        query = FORGED if number else {f"properties[{name}]": FORGED[name] for name in FORGED}
        has_body = method in ("POST", "REPORT") or "LaunchDarkly" in route.messages.body
        yield method, f"{url}?withReasons=true&{urlencode(query)}", body if has_body else None


async def walk(edge, key, flag, headers=None):
    """Gives the status and the text of every reply, by request."""
    headers = {"X-ConfigCat-SdkKey": key or "", **(headers or {})}
    replies = {}
    for path, resource in edge.edge.listeners[0].dispatcher.router.resources.items():
        for method, entrance in resource.routes.items():
            requests = requests_for(method, path, entrance.route, key, flag)
            for number, (_, url, body) in enumerate(requests):
                async with edge.request(method, url, key, headers, json=body) as response:
                    text = (await first_answer(response)).decode("latin-1")
                replies[method, path, number] = (response.status, text)
    return replies


async def first_answer(response):
    if response.content_type != "text/event-stream":
        return await response.read()
    text = await response.content.readuntil(b"\n\n")
    if b"server-intent" in text:
        text += await response.content.readuntil(b"payload-transferred")
    return text


def prizes_in(replies):
    return {name for _, text in replies.values() for name in re.findall(rf"{PRIZE}-(\w+)", text)}


@pytest.fixture(params=[*VENDORS, "borrowed"])
def start_shop(request, serve, start_pair):
    async def start_shop(*, is_guarded):
        if request.param != "borrowed":
            settings = guarded(request.param) if is_guarded else {}
            return await serve(gated_flags(request.param), {"vendor": request.param, **settings})

        return await start_pair(
            gated_flags("unleash"),
            ld.state(),
            old=guarded("unleash") if is_guarded else {},
            new=(guarded("launchdarkly") if is_guarded else {})
            | borrowing(*FORGED, "open", prefixes=[HIDDEN]),
            moved=True,
        )

    start_shop.has_hidden_flags = request.param != "configcat"
    return start_shop


async def test_no_public_key_can_forge_an_attribute_or_learn_a_hidden_name(start_shop):
    edge = await start_shop(is_guarded=True)
    # Usage puts a flag's name in the metrics.
    await edge.post("/api/client/metrics", "server", un.report({HIDDEN: (1, 1)}))
    wrongly_signed = {HEADER: token(None, "HS256", signed_by=SECRET.upper())}

    for key, headers in [(None, None), ("web", None), ("mobile", wrongly_signed)]:
        for flag in FORGED if key == "web" else ["plan"]:
            replies = await walk(edge, key, flag, headers)
            assert prizes_in(replies) == set()
            assert [where for where, (_, text) in replies.items() if HIDDEN in text] == []
            assert [where for where, (status, _) in replies.items() if status == 500] == []


async def test_a_hidden_flag_cannot_be_told_from_one_that_does_not_exist(start_shop):
    edge = await start_shop(is_guarded=True)
    names = [HIDDEN, f"{HIDDEN}-2"] if start_shop.has_hidden_flags else ["absent"]

    async def replies_about(key, name):
        replies = await walk(edge, key, name)
        # Metrics and the status change by themselves.
        by_themselves = await walk(edge, None, name)
        return {
            where: (status, text.replace(name, "NAME"))
            for where, (status, text) in replies.items()
            if by_themselves[where][0] != 200
        }

    for key in PUBLIC_KEYS:
        expected = await replies_about(key, "no-such-flag")
        assert any(status == 200 for status, _ in expected.values())
        for name in names:
            assert await replies_about(key, name) == expected


async def test_without_the_settings_the_same_walk_gets_everything(start_shop):
    edge = await start_shop(is_guarded=False)
    replies = await walk(edge, "web", "plan")
    assert prizes_in(replies) == set(FORGED)
    assert any(HIDDEN in text for _, text in replies.values()) == start_shop.has_hidden_flags


async def test_a_token_opens_its_claims_alone_on_every_route_that_evaluates(start_shop):
    edge = await start_shop(is_guarded=True)
    open_edge = await start_shop(is_guarded=False)
    headers = {HEADER: f"Bearer {token(None, 'HS256', signed_by=SECRET)}"}

    for key in PUBLIC_KEYS:
        replies = await walk(edge, key, "plan", headers)
        assert prizes_in(replies) == {"plan", "tier", "userId"}
        for where, (_, text) in (await walk(open_edge, key, "plan")).items():
            if f"{PRIZE}-plan" in text:
                assert f"{PRIZE}-plan" in replies[where][1], where


async def test_a_backend_key_is_believed_and_sees_all(start_shop):
    edge = await start_shop(is_guarded=True)
    body = {"context": {"targetingKey": "alice", **FORGED}}
    answer = await edge.post("/ofrep/v1/evaluate/flags", "server", body)
    assert prizes_in({"": (200, answer.text)}) == set(FORGED)
    assert (HIDDEN in json.dumps(answer.json)) == start_shop.has_hidden_flags
