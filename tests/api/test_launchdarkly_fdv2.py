"""FDv2, message by message. tests/e2e/test_launchdarkly_fdv2.py has the real SDKs."""

import random

import pytest

from edge.vendors.launchdarkly.document import read
from tests.support.fixtures import environment
from tests.support.launchdarkly import (
    USER,
    clause,
    delete,
    encoded,
    flag,
    in_segment,
    patch,
    put,
    segment,
    state,
)
from tests.support.streams import Events
from tests.support.vendors import VENDORS, flags_on, upstream

CONTEXT = encoded(USER)
POLL = f"/sdk/poll/eval/{CONTEXT}"
STREAM = f"/sdk/stream/eval/{CONTEXT}"


class Transfer:
    """The events of one transfer, taken apart."""

    def __init__(self, events):
        (name, intent), *rest = events
        assert name == "server-intent"
        self.intent = intent["payloads"][0]["intentCode"]
        self.state = None
        if rest:
            name, end = rest.pop()
            assert name == "payload-transferred"
            self.state = end["state"]

        self.puts = {data["key"]: data for name, data in rest if name == "put-object"}
        self.deletes = {data["key"]: data for name, data in rest if name == "delete-object"}
        assert len(self.puts) + len(self.deletes) == len(rest)

    @property
    def outline(self):
        return self.intent, sorted(self.puts), sorted(self.deletes)

    @property
    def values(self):
        return {key: data["object"]["value"] for key, data in self.puts.items()}


def polled(answer):
    assert answer.status == 200, answer.text
    return Transfer([(event["event"], event["data"]) for event in answer.json["events"]])


async def next_transfer(stream):
    events = [await stream.next()]
    if events[0][1]["payloads"][0]["intentCode"] != "none":
        while events[-1][0] != "payload-transferred":
            events.append(await stream.next())
    return Transfer(events)


async def test_a_server_gets_everything_and_then_none(hosted):
    edge = await hosted(state(flag("a", version=7), segments=[segment("s", 3)]))
    first = polled(await edge.get("/sdk/poll", "server"))
    assert first.intent == "xfer-full"
    assert first.puts == {
        "a": {"kind": "flag", "key": "a", "version": 7, "object": flag("a", version=7)},
        "s": {"kind": "segment", "key": "s", "version": 3, "object": segment("s", 3)},
    }

    again = polled(await edge.get(f"/sdk/poll?basis={first.state}", "server"))
    assert (again.intent, again.state) == ("none", None)
    assert polled(await edge.get("/sdk/poll?basis=other", "server")).puts == first.puts


async def test_a_servers_stream_gets_only_what_changed(hosted, stub):
    edge = await hosted(state(flag("a"), flag("b"), segments=[segment("s")]))
    basis = polled(await edge.get("/sdk/poll", "server")).state

    async with edge.stream(f"/sdk/stream?basis={basis}", "server") as stream:
        assert (await next_transfer(stream)).intent == "none"
        stub.push(patch(flag("a", version=2)))
        assert (await next_transfer(stream)).outline == ("xfer-changes", ["a"], [])
        stub.push(patch(segment("s", 2), "segments"))
        assert (await next_transfer(stream)).outline == ("xfer-changes", ["s"], [])
        stub.push(delete("b", 9))
        assert (await next_transfer(stream)).deletes == {
            "b": {"kind": "flag", "key": "b", "version": 9}
        }
        stub.push(patch(flag("c")))
        last = await next_transfer(stream)
        assert last.outline == ("xfer-changes", ["c"], [])

    # Also at a replica that never saw the deletion.
    other = await hosted(state(flag("a", version=2), flag("c"), segments=[segment("s", 2)]))
    for replica in (edge, other):
        assert polled(await replica.get(f"/sdk/poll?basis={last.state}", "server")).intent == "none"


async def test_a_current_server_is_not_sent_back_while_workers_catch_up(hosted):
    edge = await hosted(state(flag("a")))
    await edge.edge.state.environments["main"].update(read(state(flag("a", version=2))))
    basis = polled(await edge.get("/sdk/poll", "server")).state
    async with edge.stream(f"/sdk/stream?basis={basis}", "server") as stream:
        assert (await next_transfer(stream)).intent == "none"


@pytest.mark.parametrize("seed", range(4))
async def test_an_sdk_that_goes_by_versions_misses_nothing(hosted, stub, seed):
    """As Node's does. Versions go anywhere here, and it reconnects with its basis now and then."""
    rng = random.Random(seed)
    edge = await hosted(state())
    held = {}
    basis = ""
    intents = set()

    async def apply_next(stream):
        nonlocal basis
        transfer = await next_transfer(stream)
        intents.add(transfer.intent)
        basis = transfer.state or basis
        if transfer.intent == "xfer-full":
            held.clear()
        for key, data in (transfer.puts | transfer.deletes).items():
            if key not in held or held[key]["version"] < data["version"]:
                held[key] = data

    flags = {}
    for connection in range(4):
        async with edge.stream(f"/sdk/stream?basis={basis}", "server") as stream:
            await apply_next(stream)
            for step in range(6):
                key = rng.choice("abc")
                if key in flags and rng.random() < 0.5:
                    del flags[key]
                else:
                    flags[key] = flag(key, value=[connection, step], version=rng.randint(1, 3))
                stub.push(put(state(*flags.values())))

                await apply_next(stream)
                objects = {key: item["object"] for key, item in held.items() if "object" in item}
                assert objects == flags
    assert intents == {"xfer-full", "xfer-changes", "none"}


@pytest.mark.parametrize("method", ["GET", "POST", "REPORT"])
@pytest.mark.parametrize(("query", "key"), [("auth=web", None), ("", "web"), ("", "mobile")])
async def test_a_client_by_any_method_and_key(hosted, method, query, key):
    edge = await hosted(state(flag("a", version=4, samplingRatio=0), flag("m", browser=False)))
    tail, body = (f"/{CONTEXT}", None) if method == "GET" else ("", USER)

    first = polled(await edge.call(method, f"/sdk/poll/eval{tail}?{query}", key, json=body))
    assert sorted(first.puts) == (["a", "m"] if key == "mobile" else ["a"])
    assert first.puts["a"] == {
        "kind": "flag-eval",
        "key": "a",
        "version": 4,
        "object": {"value": True, "variation": 1, "flagVersion": 4, "samplingRatio": 0},
    }

    for basis, outline in [("", first.outline), (first.state, ("none", [], []))]:
        path = f"eval{tail}?{query}&basis={basis}"
        answer = await edge.call(method, f"/sdk/poll/{path}", key, json=body)
        assert polled(answer).outline == outline
        async with edge.request(method, f"/sdk/stream/{path}", key, json=body) as response:
            assert (await next_transfer(Events(response))).outline == outline


async def test_reasons_are_sent_when_asked_for(hosted, stub):
    edge = await hosted(state(flag("a")))
    async with edge.stream(f"{STREAM}?withReasons=true", "web") as stream:
        result = (await next_transfer(stream)).puts["a"]["object"]
        assert result["reason"] == {"kind": "FALLTHROUGH"}
        stub.push(patch(flag("a", clause("key", "in", "u1"), version=2)))
        result = (await next_transfer(stream)).puts["a"]["object"]
        assert result["reason"]["kind"] == "RULE_MATCH"


async def test_a_clients_stream_gets_its_own_changed_results(hosted, stub):
    flags = [flag("a"), flag("b"), flag("beta", in_segment("s")), flag("secret", browser=False)]
    edge = await hosted(state(*flags, segments=[segment("s")]))
    other_path = f"/sdk/stream/eval/{encoded(USER | {'key': 'u2'})}"

    async with edge.stream(STREAM, "web") as stream, edge.stream(other_path, "web") as other:
        assert (await next_transfer(stream)).values == {"a": True, "b": True, "beta": False}
        await next_transfer(other)

        stub.push(patch(flag("b", version=2)) + patch(flag("secret", browser=False, version=2)))
        stub.push(patch(segment("s", 2, included=["u1"]), "segments"))
        transfer = await next_transfer(stream)
        assert (transfer.intent, transfer.values) == ("xfer-changes", {"beta": True})
        assert await edge.sent_nothing_to(other)

        stub.push(delete("a", 2))
        assert (await next_transfer(stream)).outline == ("xfer-changes", [], ["a"])
        stub.push(patch(flag("b", browser=False, version=3)))
        last = await next_transfer(stream)
        assert last.outline == ("xfer-changes", [], ["b"])

    assert polled(await edge.get(f"{POLL}?basis={last.state}", "web")).intent == "none"


@pytest.mark.parametrize("vendor", VENDORS)
async def test_client_routes_work_over_any_vendor(start, stub, vendor):
    stub.document = flags_on(vendor, "a")
    edge = await start(upstream(vendor, stub))
    assert polled(await edge.get(POLL, "web")).values == {"a": True}

    async with edge.stream(STREAM, "mobile") as stream:
        await next_transfer(stream)
        stub.document = flags_on(vendor, "b")
        assert (await next_transfer(stream)).outline == ("xfer-changes", ["b"], ["a"])


async def test_with_no_flags_a_transfer_is_still_whole(hosted):
    edge = await hosted(state())
    for path, key in [(POLL, "web"), ("/sdk/poll", "server")]:
        transfer = polled(await edge.get(path, key))
        assert transfer.outline == ("xfer-full", [], [])
        assert transfer.state.isalnum()


@pytest.mark.parametrize("path", [POLL, STREAM])
async def test_secure_mode_and_bad_contexts_are_refused(hosted, path):
    edge = await hosted(state(flag("a")), secure_mode=True)
    assert await edge.code(path, "web") == 400
    assert await edge.code(path, "mobile") == 200
    assert await edge.code(path.replace(CONTEXT, encoded({"kind": "user"})), "mobile") == 400


async def test_an_sdks_request_can_be_explained(start, stub):
    stub.document = state(flag("a"))
    edge = await start(upstream("launchdarkly", stub), server={"admin_key": "admin"})
    question = {"url": f"https://flags.example{POLL}?auth=web"}
    answer = (await edge.post("/admin/explain", "Bearer admin", question)).json
    assert answer["reply"]["body"] == (await edge.get(POLL, "web")).json


async def test_replies_carry_the_environments_id(hosted):
    limited = [{"key": "few", "flags": ["a"]}]
    edge = await hosted(
        state(flag("a")), frontend_keys=["web", "web2"], mobile_keys=["mobile", *limited]
    )

    async def environment_id(path, key):
        async with edge.request("GET", path, key, {"Origin": "https://shop.example"}) as response:
            assert "X-LD-EnvId" in response.headers["Access-Control-Expose-Headers"]
            return response.headers["X-LD-EnvId"]

    for path in ("/all", "/sdk/latest-all", "/sdk/poll", "/sdk/stream"):
        assert await environment_id(path, "server") == "web"
    for path in (POLL, STREAM, f"/meval/{CONTEXT}", f"/msdk/evalx/contexts/{CONTEXT}"):
        assert await environment_id(path, "mobile") == "web"

    # Neither may learn a key that could open more than its own.
    assert await environment_id(f"/sdk/evalx/web2/contexts/{CONTEXT}", None) == "web2"
    assert await environment_id(POLL, "few") == "main"


async def test_another_vendors_keys_are_not_given_out_as_an_id(start, stub):
    edge = await start(environment(name="é 1", url=stub.url))
    assert (await edge.get(POLL, "mobile")).headers["X-LD-EnvId"] == "%C3%A9%201"


async def test_a_payload_filter_is_ignored_with_one_warning(hosted, caplog):
    edge = await hosted(state(flag("a")))
    for path, key in [("/sdk/latest-all", "server"), ("/sdk/poll", "server"), (POLL, "web")]:
        assert (await edge.get(f"{path}?filter=f", key)).json == (await edge.get(path, key)).json
    assert await edge.code("/all?filter=f", "server") == 200
    assert caplog.text.count("payload filter") == 1
