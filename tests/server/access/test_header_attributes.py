"""An attribute that a CDN or a proxy puts in a header."""

import pytest

from edge.errors import ConfigError
from tests.support import configcat as cc
from tests.support import launchdarkly as ld
from tests.support.fixtures import environment
from tests.support.sdk_requests import FLAGS, requests_of
from tests.support.unleash import PRO, constraint, document, feature, when
from tests.support.vendors import VENDORS, upstream

FROM_HEADER = {"plan": {"header": "X-Plan"}}
TRUSTED = {"trusted_proxies": ["127.0.0.1"], "admin_key": "admin"}
PRO_HEADER = {"X-Plan": "pro"}


async def is_pro(edge, headers=None, **attributes):
    """What each kind of SDK gets."""
    requests = requests_of("u1", **attributes)
    return {(await request.values(edge, headers))["pro"] for request in requests}


@pytest.mark.parametrize("vendor", VENDORS)
async def test_the_header_decides_and_a_caller_cannot(serve, vendor):
    edge = await serve(FLAGS[vendor], {"vendor": vendor, "attributes": FROM_HEADER}, server=TRUSTED)

    assert await is_pro(edge, PRO_HEADER) == {True}
    assert await is_pro(edge, PRO_HEADER, plan="free") == {True}
    assert await is_pro(edge, {"X-Plan": "free"}, plan="pro") == {False}
    assert await is_pro(edge, {"X-Plan": ""}, plan="pro") == {False}
    assert await is_pro(edge, plan="pro") == {False}


@pytest.mark.parametrize("vendor", VENDORS)
async def test_it_is_not_believed_from_anyone_else(serve, vendor):
    settings = {"vendor": vendor, "attributes": FROM_HEADER}
    edge = await serve(FLAGS[vendor], settings, server={"trusted_proxies": ["192.0.2.0/24"]})

    claims = PRO_HEADER | {"X-Forwarded-For": "192.0.2.1"}
    assert await is_pro(edge, claims, plan="pro") == {False}


async def test_a_callers_own_header_gives_way_to_the_one_that_the_proxy_adds(serve):
    edge = await serve(FLAGS["unleash"], {"attributes": FROM_HEADER}, server=TRUSTED)
    headers = [("Authorization", "web"), ("X-Plan", "pro"), ("X-Plan", "free")]

    async with edge.session.get(f"{edge.url}/api/frontend/features/pro", headers=headers) as reply:
        assert (await reply.json())["enabled"] is False


@pytest.mark.parametrize(
    ("vendor", "name", "sent"),
    [
        ("unleash", "plan", "plan"),
        ("configcat", "Country", "country"),
        ("configcat", "Country", "Country"),
        ("unleash", "country", "Country"),
    ],
)
async def test_another_name_for_it_is_no_way_round(serve, vendor, name, sent):
    flags = {
        "unleash": document(feature("pro", when(constraint(name, "IN", ["pro"])))),
        "configcat": cc.config(pro=cc.setting(False, cc.rule(True, cc.user(name, 28, "pro")))),
    }
    settings = {"vendor": vendor, "attributes": {name: {"header": "X-Plan"}}}
    edge = await serve(flags[vendor], settings, server=TRUSTED)

    assert await is_pro(edge, PRO_HEADER) == {True}
    assert await is_pro(edge, **{sent: "pro"}) == {False}


async def test_nor_is_another_kind_of_context(serve):
    flags = ld.state(ld.flag("pro", ld.clause("plan", "in", "pro", contextKind="org")))
    edge = await serve(flags, {"vendor": "launchdarkly", "attributes": FROM_HEADER}, server=TRUSTED)
    context = {"kind": "multi", "user": {"key": "u"}, "org": {"key": "o", "plan": "pro"}}
    path = f"/sdk/evalx/web/contexts/{ld.encoded(context)}"

    assert (await edge.get(path)).json["pro"]["value"] is False
    assert (await edge.get(path, headers=PRO_HEADER)).json["pro"]["value"] is True


async def test_it_takes_a_type_and_a_default(serve):
    flags = ld.state(ld.flag("pro", ld.clause("seats", "greaterThan", 10)))
    attributes = {"seats": {"header": "X-Seats", "type": "number", "default": 20}}
    edge = await serve(flags, {"vendor": "launchdarkly", "attributes": attributes}, server=TRUSTED)

    assert await is_pro(edge, {"X-Seats": "11"}) == {True}
    assert await is_pro(edge, {"X-Seats": "9"}) == {False}
    assert await is_pro(edge, seats=1) == {True}


async def test_a_stream_keeps_its_header(start, stub):
    stub.document = document(feature("a", enabled=False))
    edge = await start(upstream("unleash", stub, attributes=FROM_HEADER), server=TRUSTED)
    path = "/changes?userId=u1&properties[plan]=pro"

    async with edge.stream(path, "web", PRO_HEADER) as pro, edge.stream(path, "web") as claimed:
        await pro.next()
        await claimed.next()
        stub.document = document(feature("a", PRO))
        await pro.next()
        assert await edge.sent_nothing_to(claimed)


async def test_explain_takes_the_header_and_says_when_it_lacks_it(serve):
    edge = await serve(FLAGS["unleash"], {"attributes": FROM_HEADER}, server=TRUSTED)
    question = {"url": "/api/frontend?plan=pro", "key": "web", "flag": "pro"}

    without = (await edge.post("/admin/explain", "admin", question)).json
    given = (await edge.post("/admin/explain", "admin", question | {"headers": PRO_HEADER})).json

    assert without["decisions"][0]["value"] is False
    assert without["notes"] == ["plan comes from the header X-Plan, which was not given."]
    assert (given["decisions"][0]["value"], given["notes"]) == (True, [])


@pytest.mark.parametrize(
    ("setting", "server", "message"),
    [
        ({"header": "X-Plan"}, {}, "believed only from server.trusted_proxies"),
        ({"header": "X-Plan", "from": "tier"}, TRUSTED, "cannot have header beside from"),
        ({"header": "X Plan"}, TRUSTED, "attributes.plan.header"),
    ],
)
async def test_a_setting_that_cannot_work_is_refused(start, stub, setting, server, message):
    with pytest.raises(ConfigError, match=message):
        await start(environment(url=stub.url, attributes={"plan": setting}), server=server)
