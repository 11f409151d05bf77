"""Overrides in a running instance, and beside its other features."""

import asyncio
import json
import time
from datetime import UTC, datetime

import pytest

from edge.environment.state import Environment
from edge.errors import ConfigError
from tests.support import configcat as cc
from tests.support import launchdarkly as ld
from tests.support import unleash as un
from tests.support.overrides import OverridesFile, values_for
from tests.support.pairs import borrowing
from tests.support.sdk_requests import FLAGS, requests_of
from tests.support.tools import becomes, eventually
from tests.support.vendors import VENDORS, flags_on, upstream

each_vendor = pytest.mark.parametrize("vendor", VENDORS)
BACKUP = {"backup": {"directory": "state"}}

COLOURS = un.when(variants=[un.variant("red", 1000), un.variant("blue", 0, "json", '{"hex": 1}')])
WITH_CHILD = {
    "unleash": un.document(un.feature("a"), un.feature("child", dependencies=[{"feature": "a"}])),
    "launchdarkly": ld.state(
        ld.flag("a"), ld.flag("child", prerequisites=[{"key": "a", "variation": 1}])
    ),
    "configcat": cc.config(
        a=cc.setting(True),
        child=cc.setting(False, cc.rule(True, {"p": {"f": "a", "c": 0, "v": {"b": True}}})),
    ),
}


async def admin(edge, view):
    return (await edge.get(f"/admin/{view}?environment=main", "admin")).json


async def shown_overrides(edge, name="main"):
    return (await edge.get("/admin/overview", "admin")).json["environments"][name]["overrides"]


async def lines_in_timeline(edge):
    changes = (await admin(edge, "timeline"))["changes"]
    return [line for change in changes[::-1] for item in change["items"] for line in item["lines"]]


@each_vendor
async def test_every_api_follows_the_file_while_the_vendor_is_down(start_overridden, stub, vendor):
    edge = await start_overridden(vendor, FLAGS[vendor])
    await stub.stop()
    await edge.override("secret: off\npro: {value: true, users: [u1]}\nhalf: yes")

    for user in ("u1", "u2"):
        for request in requests_of(user)[:4]:
            expected = {"secret": False, "pro": user == "u1", "half": True}
            assert await request.values(edge) == expected

    await edge.override("{}")
    values = await values_for(edge)
    assert (values["secret"], values["pro"]) == (True, False)


@each_vendor
async def test_the_sync_goes_on_beneath_and_the_backup_is_the_vendors(
    start_overridden, start, stub, overrides, tmp_path, vendor
):
    edge = await start_overridden(vendor, flags_on(vendor, "a"), "a: false", tables=BACKUP)
    await edge.publish(flags_on(vendor, "a", "b"))
    assert await values_for(edge) == {"a": False, "b": True}
    await eventually(
        lambda: [f for f in tmp_path.glob("state/*.json") if '"b":{"' in f.read_text()]
    )
    await stub.stop()

    again = await start(edge.environment, **BACKUP, ready=False)
    await eventually(lambda: again.edge.state.environments["main"].snapshot)
    assert await values_for(again) == {"a": False, "b": True}
    assert len(again.edge.state.environments["main"].history) == 1

    without_file = await start(upstream(vendor, stub), **BACKUP)
    assert await values_for(without_file) == {"a": True, "b": True}


@each_vendor
async def test_a_dependent_flag_follows_and_explain_says_why(start_overridden, vendor):
    text = 'a: {value: false, reason: "INC-1", until: "2999-01-05T12:00:00Z"}'
    edge = await start_overridden(vendor, WITH_CHILD[vendor], text)
    assert await values_for(edge) == {"a": False, "child": False}

    answer = await edge.post("/admin/explain", "admin", {"context": {"targetingKey": "u1"}})
    parent, child = answer.json["decisions"]
    expected = {"reason": "INC-1", "until": "2999-01-05T12:00:00Z", "vendor_value": True}
    assert (parent["override"], child["override"]) == (expected, None)
    assert "INC-1" in parent["summary"]
    assert "rests on an override" in child["summary"]
    assert "the vendor's rules would give true" in child["summary"]


async def test_unleashs_variant_keeps_its_payload_and_a_kill_disables(start_overridden):
    flags = un.document(un.feature("colour", COLOURS), un.feature("a", un.PRO))
    edge = await start_overridden("unleash", flags, "colour: blue\na: false")

    (toggle,) = (await edge.get("/api/frontend?plan=pro", "web")).json["toggles"]
    assert (toggle["variant"]["name"], toggle["variant"]["payload"]["type"]) == ("blue", "json")
    assert (await edge.get("/api/client/features/a", "server")).json["enabled"] is False

    await edge.override("colour: true")
    assert await values_for(edge) == {"colour": "red", "a": False}


async def test_pinning_a_user_leaves_a_flag_that_is_off_as_off_for_toggles(start_overridden):
    flags = ld.state(ld.flag("a", on=False, variations=["old", "new"]))
    text = "a: {value: new, users: [u1]}"
    edge = await start_overridden("launchdarkly", flags, text, toggles_like_unleash=True)
    assert (await edge.enabled("userId=u1"), await edge.enabled("userId=u2")) == (["a"], [])


@pytest.mark.parametrize(
    ("vendor", "flags", "entry", "fault"),
    [
        ("unleash", [un.feature("f")], "5", "takes true, false, or the name of a variant"),
        ("unleash", [un.feature("f")], '"false"', "has no variants"),
        ("unleash", [un.feature("f", COLOURS)], "bleu", 'it has "red", "blue"'),
        ("launchdarkly", {}, '"off"', "takes true or false, without quotes"),
        ("launchdarkly", {"variations": ["on", "off"]}, "off", "put the value in quotes"),
        ("launchdarkly", {"variations": [1, 2.5]}, "true", "takes a number"),
        (
            "launchdarkly",
            {"on": False, "offVariation": None},
            "{value: true, users: [u1]}",
            "has no off variation",
        ),
        ("launchdarkly", {"variations": [{"a": 1}, []]}, "off", "takes an object"),
        ("unleash", [un.feature("f")], "{value: on, users: ['a\\']}", "a backslash"),
        ("configcat", 1, "1.5", "takes a whole number"),
        ("configcat", 1, "3000000000", "fit in 32 bits"),
        ("configcat", "text", "no", "put the value in quotes"),
    ],
)
async def test_a_value_that_does_not_fit_fails_alone(start_overridden, vendor, flags, entry, fault):
    payload = {
        "unleash": lambda: un.document(*flags, un.feature("good")),
        "launchdarkly": lambda: ld.state(ld.flag("f", **flags), ld.flag("good")),
        "configcat": lambda: cc.config(f=cc.setting(flags), good=cc.setting(True)),
    }[vendor]()
    edge = await start_overridden(vendor, payload)
    before = await values_for(edge)

    await edge.override(f"f: {entry}\ngood: false")
    assert await values_for(edge) == before | {"good": False}
    (problem,) = (await shown_overrides(edge))["problems"]
    assert fault in problem


@each_vendor
async def test_an_unknown_flag_is_named_and_waits_for_the_vendor(start_overridden, caplog, vendor):
    edge = await start_overridden(vendor, flags_on(vendor, "search"), "serach: false")
    await eventually(lambda: "no such flag; the nearest is 'search'" in caplog.text)
    assert await edge.metric("edge_override_problems") == 1

    await edge.publish(flags_on(vendor, "search", "serach"))
    assert await values_for(edge) == {"search": True, "serach": False}
    await becomes(lambda: edge.metric("edge_override_problems"), 0)


@pytest.mark.parametrize("slip", ["{value: false, untill: x}", "7", "", "{value: on, users: []}"])
async def test_a_slip_in_an_entry_keeps_the_entry_before_it(start_overridden, slip):
    edge = await start_overridden("unleash", flags_on("unleash", "a", "b"), "a: false")
    await edge.override(f"a: {slip}\nb: false")
    await edge.publish(flags_on("unleash", "a", "b", "c"))

    assert await values_for(edge) == {"a": False, "b": False, "c": True}
    (problem,) = (await shown_overrides(edge))["problems"]
    assert "The override before it stays in force" in problem


@pytest.mark.parametrize("slip", ["a: [false", None])
async def test_a_file_that_is_broken_or_gone_lifts_nothing_and_stops_only_a_start(
    start_overridden, start, stub, overrides, caplog, slip
):
    edge = await start_overridden("unleash", flags_on("unleash", "secret-name"), "secret-name: off")
    if slip:
        overrides.write(slip)
    else:
        overrides.path.unlink()
    await becomes(lambda: edge.metric("edge_override_problems"), 1)

    # Neither a new connection, nor another upstream, nor a new name, ends them.
    for name, change in {"b": {"poll_interval": 1}, "c": {"token": "*:other.secret"}}.items():
        stub.document = flags_on("unleash", "secret-name", name)
        await edge.reload(edge.environment | change)
        await becomes(lambda: values_for(edge), {"secret-name": False, name: True})
    await edge.reload(edge.environment | change | {"name": "renamed"})
    assert (await values_for(edge))["secret-name"] is False

    status = await edge.get("/status")
    assert status.json["environments"]["renamed"]["overrides"]["error"]
    assert "secret-name" not in status.text
    assert "overrides.yaml" not in status.text
    assert caplog.text.count("the last good overrides stay in force") == 1
    with pytest.raises(ConfigError, match=r"overrides\.yaml"):
        await start(edge.environment)

    await overrides.apply("", edge, "renamed")
    assert (await values_for(edge))["secret-name"] is True
    assert await edge.metric("edge_override_problems") == 0


async def test_a_reload_adds_changes_and_removes_the_file(start, stub, tmp_path, overrides):
    stub.document = flags_on("unleash", "a", "b")
    settings = upstream("unleash", stub, poll_interval=999)
    edge = await start(settings)
    overrides.write("a: false")
    await edge.reload(settings | overrides.setting)
    await becomes(edge.enabled, ["b"])

    with pytest.raises(ConfigError, match=r"absent\.yaml"):
        await edge.reload(settings | {"overrides": "absent.yaml"})
    assert await edge.enabled() == ["b"]

    other = OverridesFile(tmp_path / "other.yaml")
    await edge.reload(settings | other.setting)
    await other.apply("b: false", edge)
    assert await edge.enabled() == ["a"]

    await edge.reload(settings)
    await becomes(edge.enabled, ["a", "b"])
    assert "overrides" not in await edge.status()


@each_vendor
async def test_until_ends_it_and_streams_hear_of_both_ends(
    start_overridden, stub, monkeypatch, caplog, vendor
):
    edge = await start_overridden(vendor, flags_on(vendor, "a"))
    await stub.stop()
    end = datetime.fromtimestamp(time.time() + 3600, UTC).isoformat()

    async with edge.stream(f"/sse/web/eval/{ld.encoded({'key': 'a'})}") as events:
        assert (await events.next())[1]["value"] is True
        await edge.override(f"a: {{value: false, until: '{end}'}}")
        assert (await events.next())[1]["value"] is False
        assert await edge.metric("edge_override", flag="a", has_end="true") == 1

        real_time = time.time
        monkeypatch.setattr(time, "time", lambda: real_time() + 3601)
        assert (await events.next())[1]["value"] is True

    await eventually(lambda: "the override of flag 'a' has ended" in caplog.text)
    assert await edge.metric("edge_override") is None
    await edge.override("a: {value: false, until: 2020-01-01T00:00:00Z}")
    assert "is not overridden, as 2020-01-01T00:00:00Z has passed" in caplog.text


async def test_unleashs_stream_of_rules_gets_a_delta(start_overridden):
    edge = await start_overridden("unleash", flags_on("unleash", "a", "b"))
    async with edge.stream("/api/client/streaming", "server") as events:
        await events.next()
        for text, enabled in (("a: false", False), ("{}", True)):
            await edge.override(text)
            (change,) = (await events.next())[1]["events"]
            assert (change["feature"]["name"], change["feature"]["enabled"]) == ("a", enabled)


async def test_launchdarklys_version_rises_at_each_step_until_the_vendors_is_ahead(
    start_overridden,
):
    def vendors(version):
        return ld.state(ld.flag("a", variations=["off", f"v{version}"], version=version))

    edge = await start_overridden("launchdarkly", vendors(5))
    steps = [
        (lambda: edge.override('a: "off"'), 6, "off"),
        (lambda: edge.publish(vendors(6)), 7, "off"),
        (lambda: edge.override("{}"), 8, "v6"),
        (lambda: edge.publish(vendors(7)), 9, "v7"),
        (lambda: edge.publish(vendors(12)), 12, "v12"),
    ]
    async with edge.stream("/all", "server") as events:
        await events.next()
        for step, version, value in steps:
            await step()
            name, patch = await events.next()
            assert (name, patch["data"]["version"]) == ("patch", version)
            assert await values_for(edge) == {"a": value}
    assert patch["data"] == vendors(12)["flags"]["a"]


async def test_a_new_reason_is_shown_and_is_no_change_for_sdks(start_overridden):
    edge = await start_overridden("launchdarkly", flags_on("launchdarkly", "a"), "a: false")
    before = await edge.get("/sdk/latest-all", "server")
    await edge.override("a: {value: false, reason: INC-2}")

    assert (await edge.get("/sdk/latest-all", "server")).body == before.body
    assert "INC-2" in (await admin(edge, "flags"))["flags"][0]["override"]


async def test_a_flag_file_is_not_taken_to_hold_the_override(start, overrides, tmp_path):
    path = tmp_path / "flags.json"
    path.write_text(json.dumps(flags_on("launchdarkly", "a")))
    overrides.write("a: false")
    settings = {"name": "main", "vendor": "launchdarkly", "file": str(path), **overrides.setting}
    edge = await start(settings | {"backend_keys": ["server"]})
    before = await edge.get("/sdk/latest-all", "server")

    await edge.reload(settings | {"backend_keys": ["server"], "poll_interval": 1})
    assert await edge.edge.sync.refresh("main")
    assert (await edge.get("/sdk/latest-all", "server")).body == before.body


async def test_a_borrowed_flag_is_overridden_at_its_lender(start_pair, overrides, tmp_path):
    borrowers = OverridesFile(tmp_path / "new.yaml")
    edge = await start_pair(
        flags_on("unleash", "a"),
        flags_on("launchdarkly", "a", "b"),
        old=overrides.setting,
        new=borrowing("a") | borrowers.setting,
        moved=True,
    )
    await borrowers.apply("a: false\nb: false", edge, "new")
    assert await values_for(edge) == {"a": True, "b": False}
    (problem,) = (await shown_overrides(edge, "new"))["problems"]
    assert "borrowed; override it in old too" in problem

    async with edge.stream("/changes?userId=u1", "web") as events:
        await events.next()
        await overrides.apply("a: false", edge, "old")
        assert await events.next()
        assert await values_for(edge) == {"a": False, "b": False}
    assert (await shown_overrides(edge, "new"))["problems"] == []


@each_vendor
async def test_the_timeline_keeps_overrides_apart_and_outlasts_a_restart(
    start_overridden, start, overrides, vendor
):
    edge = await start_overridden(vendor, flags_on(vendor, "a"), tables=BACKUP)
    await edge.override("a: {value: false, reason: INC-3}")
    started = 'overridden with false for everyone, with no end: "INC-3"'
    await becomes(lambda: lines_in_timeline(edge), [started])
    await edge.edge.sync._syncs["main"].backup_writer.save()

    again = await start(edge.environment, server={"admin_key": "admin"}, **BACKUP)
    await becomes(lambda: lines_in_timeline(again), [started])
    await overrides.apply("{}", again)
    ended = "its override has ended, and the vendor's rules apply"
    await becomes(lambda: lines_in_timeline(again), [started, ended])

    history = await again.post("/admin/history", "admin", {"context": {"targetingKey": "u1"}})
    results = [hit["results"][0] for hit in history.json["hits"]]
    assert [result["after"] for result in results] == ["true", "false"]


async def test_the_log_has_no_user_and_no_value_but_true_or_false(start_overridden, caplog):
    caplog.set_level("DEBUG", "edge")
    edge = await start_overridden("configcat", cc.config(a=cc.setting("x")))
    await edge.override('a: {value: hunter2, users: [alice], reason: "two\\nlines"}')
    await edge.override("a: {value: x, users: bob, alice}")
    await eventually(lambda: "stray comma" in caplog.text)
    await lines_in_timeline(edge)

    assert """flag 'a' is overridden for 1 user, with no end: "two\\nlines\"""" in caplog.text
    assert "alice" not in caplog.text
    assert "hunter2" not in caplog.text


async def test_a_change_that_finds_no_memory_is_shown_and_tried_again(
    start_overridden, overrides, monkeypatch
):
    def no_room(*_, **__):
        raise MemoryError

    edge = await start_overridden("unleash", flags_on("unleash", "a"))
    with monkeypatch.context() as short:
        short.setattr(Environment, "_compile", no_room)
        overrides.write("a: false")
        await becomes(lambda: edge.metric("edge_override_problems"), 1)

    await becomes(edge.enabled, [])
    await becomes(lambda: edge.metric("edge_override_problems"), 0)


async def test_a_file_that_is_being_rewritten_in_place_is_not_taken_for_empty(
    start_overridden, overrides, monkeypatch
):
    monkeypatch.setattr("edge.sync.sources.watch.STEADY_INTERVALS_IF_EMPTY", 10_000)
    monkeypatch.setattr("edge.sync.sources.watch.MAX_UNSTEADY_INTERVALS", 10_000)
    edge = await start_overridden("unleash", flags_on("unleash", "a", "b", "c"), "a: false")
    with overrides.path.open("w") as file:
        await asyncio.sleep(0.8)
        file.write("a: false\nb: false")

    await becomes(edge.enabled, ["c"])
    assert len(edge.edge.state.environments["main"].history) == 2


async def test_a_configmap_is_followed_as_the_kubelet_swaps_its_links(start, stub, tmp_path):
    def deliver(number, text):
        (tmp_path / f"..{number}").mkdir()
        (tmp_path / f"..{number}/overrides.yaml").write_text(text)
        (tmp_path / "..data_tmp").symlink_to(f"..{number}")
        (tmp_path / "..data_tmp").replace(tmp_path / "..data")

    deliver(1, "a: off")
    (tmp_path / "overrides.yaml").symlink_to("..data/overrides.yaml")
    stub.document = flags_on("unleash", "a", "b")
    edge = await start(upstream("unleash", stub, overrides="overrides.yaml"))
    assert await edge.enabled() == ["b"]

    deliver(2, "b: off")
    await becomes(edge.enabled, ["a"])


@pytest.mark.parametrize("slip", ["a:\n  value: false\n  b: false", "a: false\nbb: false"])
async def test_an_edit_with_a_new_fault_lifts_nothing(start_overridden, slip):
    edge = await start_overridden("unleash", flags_on("unleash", "a", "b"), "a: off\nb: off")
    await edge.override(slip)
    await edge.publish(flags_on("unleash", "a", "b", "c"))
    assert await edge.enabled() == ["c"]
    assert "went missing" in str((await shown_overrides(edge))["problems"])

    await edge.override("a: off")
    assert await edge.enabled() == ["b", "c"]


async def test_an_old_fault_does_not_keep_an_override_from_being_lifted(start_overridden):
    edge = await start_overridden("unleash", flags_on("unleash", "a"), "a: off\narchived: off")
    await edge.override("archived: off")
    assert await edge.enabled() == ["a"]


@each_vendor
async def test_explain_does_not_blame_an_override_that_is_for_others(start_overridden, vendor):
    edge = await start_overridden(vendor, flags_on(vendor, "a"), "a: {value: off, users: [u1]}")
    for user, is_overridden in (("u1", True), ("u2", False)):
        answer = await edge.post("/admin/explain", "admin", {"context": {"targetingKey": user}})
        (decision,) = answer.json["decisions"]
        assert bool(decision["override"]) is decision["summary"].startswith("It is overridden")
        assert bool(decision["override"]) is is_overridden
