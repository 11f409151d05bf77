"""What the vendors' own servers take from an SDK, on each vendor's flags."""

import asyncio
import base64
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.engine.json_text import decode
from tests.support import configcat, launchdarkly
from tests.support.tools import PATIENCE, becomes, eventually
from tests.support.unleash import PRO, constraint, document, feature, when
from tests.support.vendors import STREAMING, VENDORS, flags_on, upstream, whole_state

BROKEN_NAMES = [rb"Ann \ud83d", rb"\ude00\ud83d", b"Ann \xf0\x9f"]
REQUESTS = [
    ("POST", "/api/frontend", "web", b'{"context": {"userId": "u", "name": "%b"}}'),
    ("POST", "/proxy", "web", b'{"context": {"userId": "%b"}}'),
    ("REPORT", "/msdk/evalx/context", "mobile", b'{"kind": "user", "key": "%b"}'),
    ("POST", "/api/web/eval-all", None, b'{"user": {"Identifier": "%b"}}'),
    ("POST", "/ofrep/v1/evaluate/flags", "web", b'{"context": {"targetingKey": "%b"}}'),
    ("POST", "/api/client/metrics", "server", b'{"appName": "%b", "bucket": null}'),
    ("POST", "/api/client/register", "server", b'{"appName": "%b"}'),
    (
        "POST",
        "/api/client/metrics/bulk",
        "server",
        b'{"applications": [{"appName": "%b"}], "metrics": []}',
    ),
    ("POST", "/bulk", "server", b'[{"kind": "identify", "context": {"name": "%b"}}]'),
    ("POST", "/diagnostic", "server", b'{"kind": "diagnostic", "id": "%b"}'),
]
MOBILE_FLAGS = f"/msdk/evalx/contexts/{launchdarkly.encoded(launchdarkly.USER)}"
OFREP = "/ofrep/v1/evaluate/flags"


@pytest.fixture(params=VENDORS)
async def edge(request, serve):
    return await serve(flags_on(request.param, "a"), {"vendor": request.param})


async def test_half_an_emoji_or_a_byte_order_mark_is_taken(edge):
    for name in BROKEN_NAMES:
        for method, path, key, template in REQUESTS:
            for mark in (b"", b"\xef\xbb\xbf"):
                answer = await edge.call(method, path, key, data=mark + template % name)
                assert answer.status in (200, 202), (path, name, answer.text)

        in_url = base64.urlsafe_b64encode(b'{"key": "%b"}' % name).decode()
        assert await edge.code(f"/sdk/evalx/web/contexts/{in_url}") == 200


@given(st.lists(st.sampled_from([r"\ud83d", r"\uDE00", r"\\", "ud83d", r"\u0041", "é", r"\""])))
def test_only_broken_characters_are_replaced(pieces):
    text = '"' + "".join(pieces) + '"'
    as_javascript_has_it = json.loads(text).encode("utf-16-le", "surrogatepass")
    assert decode(text.encode()) == as_javascript_has_it.decode("utf-16-le", "replace")


async def test_the_other_events_of_a_flush_go_upstream_too(start, stub):
    stub.document = flags_on("launchdarkly", "a")
    edge = await start(upstream("launchdarkly", stub, usage_interval=0.05))
    await edge.call("POST", "/bulk", "server", data=rb'[{"name": "Ann \ud83d"}, {"name": "Bo"}]')
    [call] = await eventually(lambda: stub.calls("/bulk"))
    assert call.json == [{"name": "Ann \ufffd"}, {"name": "Bo"}]


@pytest.mark.parametrize(
    ("vendor", "sync"),
    [(name, "poll") for name in VENDORS] + [(name, "stream") for name in STREAMING],
)
async def test_half_an_emoji_in_the_upstreams_flags_is_taken(start, stub, vendor, sync):
    stub.document = flags_on(vendor, "a", "Ann \ud83d")
    stub.greeting = lambda _: whole_state(vendor, stub.document)
    edge = await start(upstream(vendor, stub, sync=sync))
    assert await edge.enabled() == ["Ann \ufffd", "a"]


@pytest.mark.parametrize("content_type", ["text/plain", "application/x-www-form-urlencoded", None])
async def test_report_needs_no_content_type(edge, content_type):
    options = {"headers": {"Content-Type": content_type}}
    if content_type is None:
        options = {"skip_auto_headers": ["Content-Type"]}
    body = json.dumps(launchdarkly.USER).encode()

    answer = await edge.call("REPORT", "/msdk/evalx/context", "mobile", data=body, **options)
    assert answer.json["a"]["value"] is True
    async with edge.request("REPORT", "/meval", "mobile", data=body, **options) as stream:
        assert stream.status == 200


@pytest.mark.parametrize(
    ("agent", "status"),
    [("DotnetClientSide/5.2.1", 200), ("XamarinClient/2.0.1", 200), ("iOS/9.8.0", 304)],
)
async def test_only_the_sdk_that_fails_on_304_gets_none(edge, agent, status):
    tag = (await edge.get(MOBILE_FLAGS, "mobile")).headers["ETag"]
    again = await edge.get(MOBILE_FLAGS, "mobile", {"If-None-Match": tag, "User-Agent": agent})
    assert again.status == status


@pytest.mark.parametrize(
    ("vendor", "flags"),
    [
        ("unleash", document(feature("a", PRO))),
        (
            "launchdarkly",
            launchdarkly.state(launchdarkly.flag("a", launchdarkly.clause("plan", "in", "pro"))),
        ),
        (
            "configcat",
            configcat.config(
                a=configcat.setting(False, configcat.rule(True, configcat.user("plan", 0, ["pro"])))
            ),
        ),
    ],
)
async def test_configcats_arguments_are_read_in_any_case(serve, vendor, flags):
    edge = await serve(flags, {"vendor": vendor})
    arguments = {"Key": "a", "User": {"Identifier": "u1", "plan": "pro"}, "SDKKEY": "web"}
    assert (await edge.post("/api/web/eval", json=arguments)).json["value"] is True
    assert (await edge.post("/api/web/eval-all", json=arguments)).json["a"]["value"] is True
    async with edge.stream(f"/sse/eval/k/{launchdarkly.encoded(arguments)}") as events:
        assert json.loads((await events.frame())["data"])["value"] is True


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Authorization": "Bearer the-gateways-own", "X-API-Key": "web"}, 200),
        ({"Authorization": "Bearer web", "X-API-Key": "the-gateways-own"}, 200),
        ({"Authorization": "Bearer one", "X-API-Key": "other"}, 401),
    ],
)
async def test_ofrep_finds_the_key_beside_a_gateways(edge, headers, status):
    assert (await edge.post(OFREP, json={}, headers=headers)).status == status


@pytest.mark.parametrize(
    ("vendor", "flags"),
    [
        ("unleash", document(feature("a", when(constraint("kind", "IN", ["premium plus"]))))),
        (
            "configcat",
            configcat.config(
                a=configcat.setting(
                    False, configcat.rule(True, configcat.user("kind", 0, ["premium plus"]))
                )
            ),
        ),
    ],
)
async def test_to_other_vendors_kind_is_just_an_attribute(serve, vendor, flags):
    edge = await serve(flags, {"vendor": vendor})
    context = {"targetingKey": "u1", "kind": "premium plus"}
    assert (await edge.post(f"{OFREP}/a", "web", {"context": context})).json["value"] is True


async def test_long_cookies_are_taken_up_to_a_setting(serve):
    cookies = {"Cookie": "a=" + "x" * 40_000}
    edge = await serve(document(feature("a")))
    assert await edge.enabled(headers=cookies) == ["a"]

    strict = await serve(document(feature("a")), limits={"header_bytes": 30_000})
    refusal = await strict.get("/api/frontend", "web", cookies)
    assert (refusal.status, "limits.header_bytes" in refusal.text) == (431, True)


async def test_headers_cannot_pile_up_without_end(serve):
    edge = await serve(document(feature("a")), server={"stall_timeout": 10 * PATIENCE})
    _, writer = await asyncio.open_connection("127.0.0.1", edge.edge.port)
    connections = edge.edge.listeners[0]._http.connections
    writer.write(b"GET /health HTTP/1.1\r\n" + (b"X: " + b"x" * 60_000 + b"\r\n") * 100)
    await becomes(writer.is_closing, True)
    assert len(connections) == 1, "only the test's ordinary connection is left"


async def test_head_works_wherever_get_does(edge):
    for path, key in [("/api/frontend", "web"), (MOBILE_FLAGS, "mobile"), ("/status", None)]:
        head = await edge.call("HEAD", path, key)
        get = await edge.get(path, key)
        assert (head.status, head.body) == (200, b"")
        assert head.headers.get("ETag") == get.headers.get("ETag")

    assert (await edge.call("HEAD", "/changes", "web")).status == 200
    assert await edge.metric("edge_streams") == 0
    assert (await edge.call("HEAD", "/api/frontend")).status == 401
    assert (await edge.call("HEAD", OFREP, "web")).status == 405


async def test_vary_names_the_header_of_the_key(serve):
    edge = await serve(document(feature("a")), server={"key_header": "X-Key"})
    assert "X-Key" in (await edge.get("/api/frontend", headers={"X-Key": "web"})).headers["Vary"]
    keys = await edge.get("/api/keys", headers={"X-ConfigCat-SdkKey": "web"})
    assert "X-ConfigCat-SdkKey" in keys.headers["Vary"]


async def test_configcats_download_names_the_address_that_the_sdk_used(serve):
    flags = flags_on("configcat", "a") | {"p": {"u": "https://cdn-global.configcat.com", "r": 0}}
    edge = await serve(flags, {"vendor": "configcat"}, server={"base_path": "/flags"})
    path = "/flags/configuration-files/server/config_v6.json"
    assert (await edge.get(path)).json["p"]["u"] == f"{edge.url}/flags"

    through_ingress = {"Host": "shop.example", "X-Forwarded-Proto": "https"}
    answer = await edge.get(path, headers=through_ingress)
    assert answer.json["p"]["u"] == "https://shop.example/flags"


def test_no_character_is_broken_where_a_large_text_is_sliced():
    whole = ("é" + r"\ud83d\ude00" + "\\\\" + "x") * 20_000
    assert decode(f'"{whole}\\ud83d"'.encode()) == json.loads(f'"{whole}"') + "\ufffd"
