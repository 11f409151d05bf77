import asyncio
import base64
import hmac
import time

import pytest

from edge.config.model import Config, EnvironmentSettings
from edge.vendors import VENDORS
from tests.support.configcat import config, rule, setting, user
from tests.support.fixtures import environment
from tests.support.launchdarkly import encoded
from tests.support.tools import becomes

CC = {"vendor": "configcat"}
SDK_KEY = f"configcat-sdk-1/{'a' * 22}/{'b' * 22}"
FLAGS = config(limit=setting(1, rule(9, user("Plan", 28, "pro"))), broken=setting(1) | {"t": 0})
PRO = {"user": {"Plan": "pro"}}


@pytest.fixture
def hosted(start, stub):
    stub.document = FLAGS
    return lambda **settings: start(environment(**CC, url=stub.url, token=SDK_KEY, **settings))


async def test_evaluation(serve):
    edge = await serve(FLAGS, CC)
    nine = {"value": 9, "variationId": "id-9"}
    for base, headers in (("/api/web", {}), ("/api", {"X-ConfigCat-SdkKey": "server"})):
        assert (
            await edge.post(f"{base}/eval", json={"key": "limit", **PRO}, headers=headers)
        ).json == nine
        everything = (await edge.post(f"{base}/eval-all/", json=PRO, headers=headers)).json
        assert everything == {"broken": {"value": None, "variationId": ""}, "limit": nine}
        listed = (await edge.get(f"{base}/keys", headers=headers)).json
        assert listed == {"keys": ["broken", "limit"]}
    bodies = [
        {"key": "nope"},
        {},
        {"key": "limit", "user": {"a": True}},
        {"key": "limit", "user": 5},
        {"key": "broken"},
    ]
    statuses = [(await edge.post("/api/web/eval", json=body)).status for body in bodies]
    assert statuses == [400, 400, 400, 400, 500]


async def test_streams_send_only_what_has_changed(hosted, stub):
    edge = await hosted()
    async with (
        edge.stream(f"/sse/web/eval/{encoded({'key': 'limit', **PRO})}") as one,
        edge.stream(f"/sse/eval-all/k/{encoded({'sdkKey': 'web'})}") as every,
    ):
        assert (await one.next())[1]["value"] == 9
        assert (await every.next())[1]["limit"]["value"] == 1
        stub.document = config(limit=setting(2, rule(9, user("Plan", 28, "pro"))))
        assert await every.next() == (None, {"limit": {"value": 2, "variationId": "id-2"}})
        assert await edge.sent_nothing_to(one)


@pytest.mark.parametrize("public", [False, True])
async def test_a_frontend_key_downloads_rules_only_where_that_is_switched_on(hosted, stub, public):
    stub.document = config(a=setting(1) | {"p": None}) | {"p": {"u": stub.url, "r": 2, "s": "salt"}}
    edge = await hosted(
        public_rules=public, backend_keys=[SDK_KEY], mobile_keys=[{"key": "few", "flags": ["a"]}]
    )
    paths = [
        f"/configuration-files/{key}/config_v6.json"
        for key in (SDK_KEY, "configcat-proxy/web", "configcat-proxy/few")
    ]
    assert [await edge.code(path) for path in paths] == [200, 200 if public else 403, 403]
    answer = await edge.get(paths[0])
    assert answer.json == {
        "p": {"u": edge.url, "r": 0, "s": "salt"},
        "s": [],
        "f": {"a": setting(1)},
    }
    assert (
        await edge.code(f"{paths[0]}?ccetag={answer.headers['ETag'].replace(chr(34), '%22')}")
        == 304
    )


async def test_a_signed_webhook_syncs_at_once(hosted, stub):
    edge = await hosted(poll_interval=999, webhook_secret="signing-key")
    stub.document = config(new=setting(True))

    async def hook(key, age=0):
        stamp = str(int(time.time()) - age)
        signature = base64.b64encode(hmac.digest(key, f"id{stamp}body".encode(), "sha256")).decode()
        headers = {"ID": "id", "Timestamp": stamp, "Signature-V1": f"other,{signature}"}
        return (
            await edge.post(
                "/hook/web",
                data=b"body",
                headers={f"X-ConfigCat-Webhook-{k}": v for k, v in headers.items()},
            )
        ).status

    assert [
        await hook(b"wrong"),
        await hook(b"signing-key", age=301),
        await edge.code("/hook/web"),
    ] == [400] * 3
    assert len(stub.seen) == 1
    assert await hook(b"signing-key") == 200
    assert await edge.enabled() == ["new"]


@pytest.mark.slow
async def test_refreshes_cannot_flood_the_upstream_and_none_is_lost(hosted, stub):
    edge = await hosted(poll_interval=999, refresh_interval=1)
    began = time.monotonic()
    assert (await edge.post("/api/web/refresh")).status == 200
    stub.document = config(new=setting(True))
    answers = await asyncio.gather(
        *(edge.post(path) for path in ("/api/web/refresh", "/hook/web") * 50)
    )
    assert {answer.status for answer in answers} == {200}
    assert await edge.enabled() == ["new"]
    # One download at the start, one for the first refresh, and then at most one a second.
    assert 3 <= len(stub.seen) <= 2 + (time.monotonic() - began)
    stub.fail_with(500)
    assert (await edge.post("/api/web/refresh")).status == 500


async def test_a_forced_redirect_is_followed_and_a_loop_ends(hosted, stub, new_stub):
    other = await new_stub(config(there=setting(True)))
    stub.document = config() | {"p": {"u": other.url, "r": 2}}
    edge = await hosted(poll_interval=999, refresh_interval=0.01)
    await becomes(edge.enabled, ["there"])
    assert other.seen[0].path == f"/configuration-files/{SDK_KEY}/config_v6.json"
    other.document = config() | {"p": {"u": stub.url, "r": 2}}
    await edge.post("/api/web/refresh")
    assert len(stub.seen) + len(other.seen) == 2 + 3


@pytest.mark.parametrize(
    ("url", "target", "mode", "again", "host"),
    [
        (None, "https://eu.test", 0, False, "https://eu.test"),
        (None, "https://eu.test", 1, True, "https://eu.test"),
        (None, "http://eu.test", 2, False, "https://cdn-global.configcat.com"),
        ("https://own.test", "https://eu.test", 1, False, "https://own.test"),
    ],
)
def test_data_governance(url, target, mode, again, host):
    vendor = VENDORS["configcat"]
    upstream = vendor.upstream(
        Config(), EnvironmentSettings(name="e", vendor="configcat", url=url), SDK_KEY
    )
    assert upstream.relocate(vendor.read({"p": {"u": target, "r": mode}})) is again
    assert upstream.poll.url.startswith(f"{host}/")
