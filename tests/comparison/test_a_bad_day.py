"""Two environments that are linked, while a vendor is down or the flags keep changing."""

import gc
import json
import tracemalloc

import pytest
from aiohttp import web

from edge.vendors import VENDORS as READERS
from tests.support import unleash as un
from tests.support.fixtures import environment
from tests.support.pairs import NO_KEYS, borrowing
from tests.support.tokens import validating
from tests.support.tools import becomes, eventually, replace_text
from tests.support.vendors import VENDORS, flags_on, upstream


@pytest.fixture
def on_file(tmp_path):
    """The settings of an environment "new", which has the usual keys and the flag "own"."""
    path = tmp_path / "new.json"
    path.write_text(json.dumps(flags_on("unleash", "own")))
    return lambda **settings: environment(name="new", file=str(path), **settings)


def lender(vendor, stub, name="old", **settings):
    return upstream(vendor, stub, name=name, sync="poll", **NO_KEYS | settings)


def borrowing_from(name):
    return {"borrow": {"from": name, "prefixes": ["lent"]}}


@pytest.mark.parametrize("vendor", VENDORS)
async def test_readiness_does_not_wait_for_what_is_only_compared(start, stub, on_file, vendor):
    stub.fail_with(503)
    compared = lender(vendor, stub, validate_tokens=True)
    edge = await start(on_file(compare_with="old"), compared)

    assert await edge.enabled() == ["own"]
    assert "503" in await eventually(lambda: edge.error("old"))
    assert await edge.metric("edge_source", environment="old", source="none") == 1


async def test_no_caller_can_end_readiness(start, stub, on_file):
    token = "*:development.browser"
    validating(stub, {token: ("frontend", ["*"])})
    check = stub.override
    stub.override = lambda seen: (
        web.Response(status=503)
        if seen.headers.get("Authorization") == compared["token"] and seen.method == "GET"
        else check(seen)
    )
    compared = lender("unleash", stub, validate_tokens=True)
    edge = await start(on_file(compare_with="old"), compared)

    assert await edge.enabled(key=token) == 503
    assert await edge.metric("edge_token_checks_total", environment="old", result="valid")
    assert await edge.code("/ready") == 200


@pytest.mark.parametrize(
    ("old", "new"),
    [
        pytest.param({}, borrowing_from("old"), id="it lends"),
        pytest.param({"mobile_keys": ["app"]}, {"compare_with": "old"}, id="it has a key"),
        pytest.param({"validate_tokens": True}, {}, id="it takes tokens"),
        pytest.param({}, NO_KEYS, id="no environment has a key"),
    ],
)
async def test_readiness_waits_for_what_any_key_needs(start, stub, on_file, old, new):
    stub.fail_with(503)
    edge = await start(on_file(**new), lender("unleash", stub, **old), ready=False)
    await eventually(lambda: edge.metric("edge_flags", environment="new"))

    answer = await edge.get("/ready")
    assert (answer.status, "old has no flags" in answer.text) == (503, True)


@pytest.mark.parametrize("vendor", VENDORS)
async def test_a_renamed_lender_goes_on_in_an_outage(start, stub, on_file, tmp_path, vendor):
    stub.document = flags_on(vendor, "lent")
    backup = {"directory": str(tmp_path / "backups")}
    edge = await start(on_file(**borrowing_from("old")), lender(vendor, stub), backup=backup)
    renamed = [on_file(**borrowing_from("legacy")), lender(vendor, stub, "legacy")]

    async with edge.stream("/changes?userId=u1", "web") as events:
        await events.next()
        stub.fail_with(503)
        await edge.reload(*renamed, backup=backup)
        assert await edge.enabled() == ["own", "lent"]
        await events.next()

        # A pod that starts now finds a backup under the new name.
        await eventually(
            lambda: edge.metric(
                "edge_backup_operations_total", environment="legacy", operation="write"
            )
        )
        assert await (await start(*renamed, backup=backup)).enabled() == ["own", "lent"]

        stub.document, stub.override = flags_on(vendor, "lent-too"), None
        await becomes(edge.enabled, ["own", "lent-too"])
        assert await events.next()
        assert await edge.metric("edge_streams", environment="new") == 1


async def test_a_renamed_environment_keeps_its_tokens_and_usage(start, stub):
    token = "*:development.browser"
    stub.document = flags_on("unleash", "a")
    validating(stub, {token: ("frontend", ["*"])})
    settings = upstream("unleash", stub, validate_tokens=True, usage_interval=0.05)
    edge = await start(settings)
    assert await edge.enabled(key=token) == ["a"]

    stub.fail_with(503)
    await edge.post("/api/frontend/client/metrics", "web", un.report({"a": (2, 1)}))
    await edge.reload(settings | {"name": "renamed"})
    assert await edge.enabled(key=token) == ["a"]

    stub.override = None
    await becomes(lambda: edge.metric("edge_usage_total", environment="renamed", result="sent"), 3)


async def test_every_worker_follows_a_renamed_lender(launch_process, stub, on_file):
    stub.document = flags_on("launchdarkly", "lent")
    edge = await launch_process(
        on_file(**borrowing_from("old")), lender("launchdarkly", stub), server={"workers": 2}
    )
    stub.fail_with(503)
    edge.write_config(on_file(**borrowing_from("legacy")), lender("launchdarkly", stub, "legacy"))
    assert await edge.hang_up()
    for _ in range(20):
        assert await edge.enabled() == ["own", "lent"]


async def test_a_lender_with_other_flags_is_new_and_its_borrower_says_so(
    start, stub, on_file, caplog
):
    stub.document = flags_on("launchdarkly", "lent")
    edge = await start(on_file(**borrowing_from("old")), lender("launchdarkly", stub))
    stub.fail_with(503)
    other = lender("launchdarkly", stub, "staging", token="sdk-of-staging")
    await edge.reload(on_file(**borrowing_from("staging")), other)

    assert await edge.enabled() == 503
    assert (await edge.status("new"))["problems"] == {"lender_has_no_flags": 1}
    assert await edge.metric("edge_rule_problems", environment="new") == 1
    assert caplog.text.count("new: its keys get 503, as staging has no flags yet") == 1


@pytest.mark.parametrize("path", ["/api/web/refresh", "/hook/web"])
@pytest.mark.parametrize("vendor", VENDORS)
async def test_a_refresh_covers_the_lender(start, stub, on_file, vendor, path):
    stub.document = flags_on(vendor, "lent")
    old = lender(vendor, stub, poll_interval=999, refresh_interval=0.01)
    edge = await start(on_file(**borrowing_from("old")), old)

    stub.document = flags_on(vendor, "lent-too")
    assert (await edge.post(path)).status == 200
    assert await edge.enabled() == ["own", "lent-too"]

    stub.fail_with(503)
    assert (await edge.post(path)).status == 500


@pytest.mark.parametrize("path", ["/api/web/refresh", "/hook/web"])
async def test_a_refresh_covers_a_flag_file(start, on_file, tmp_path, path):
    edge = await start(on_file())
    replace_text(tmp_path / "new.json", json.dumps(flags_on("unleash", "edited")))
    assert (await edge.post(path)).status == 200
    assert await edge.enabled() == ["edited"]

    replace_text(tmp_path / "new.json", "{")
    assert (await edge.post(path)).status == 500


async def test_in_the_place_of_configcats_proxy_a_webhook_always_gets_200(start, stub):
    stub.document = flags_on("configcat", "a")
    edge = await start(upstream("configcat", stub), server={"mimic": "configcat-proxy"})
    stub.fail_with(503)
    assert (await edge.post("/hook/web")).status == 200


async def test_memory_stays_level_while_the_borrowed_names_keep_changing(start_pair):
    names = [f"lent-{number}" for number in range(500)]
    flags = flags_on("unleash", *names)
    own = flags_on("unleash", "own", *names)
    edge = await start_pair(flags, own, new=borrowing(prefixes=["lent"]), moved=True)
    old = edge.edge.state.environments["old"]

    async def replace_flags(numbers):
        for number in numbers:
            await old.update(
                READERS["unleash"].read(flags_on("unleash", *names, f"lent-x{number}"))
            )
            assert await edge.enabled("flagNames=own") == ["own"]
            await edge.status("new")
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        # The history of versions is full after these.
        warm = await replace_flags(range(20))
        later = await replace_flags(range(20, 50))
    finally:
        tracemalloc.stop()
    # Each set of names takes 32 KB.
    assert later - warm < 30 * 8_000
