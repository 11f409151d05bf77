"""`borrow`: some flags are served from another environment, by its rules and its buckets."""

import json
from itertools import permutations

import pytest
from aiohttp import web

from edge.config.build import Builder
from edge.errors import ConfigError
from tests.support import launchdarkly as ld
from tests.support import unleash as un
from tests.support.fixtures import environment
from tests.support.pairs import NO_KEYS, Pair, borrowing
from tests.support.process import flag_edge, toml
from tests.support.sdk_requests import FLAGS, requests_of
from tests.support.sdk_store import on_redis
from tests.support.tools import becomes, eventually
from tests.support.vendors import VENDORS

OLD = un.document(un.feature("lent", un.PRO), un.feature("kept", enabled=False))
NEW = ld.state(ld.flag("lent", value=False), ld.flag("kept"))
BORROWED = {"new": borrowing("lent"), "moved": True}


@pytest.mark.parametrize(("old", "new"), list(permutations(VENDORS, 2)))
async def test_no_user_of_any_sdk_leaves_a_borrowed_rollout(start_pair, old, new):
    edge = await start_pair(FLAGS[old], FLAGS[new])
    requests = [request for n in range(8) for request in requests_of(f"u{n}", plan="pro")]

    async def results():
        return [await request.values(edge) for request in requests]

    before = await results()
    await edge.reconfigure(moved=True)
    assert await results() != before
    await edge.reconfigure(moved=True, new=borrowing(prefixes=["ha"]))
    assert await results() == before


async def test_each_flag_has_the_attribute_settings_of_its_own_environment(start_pair):
    old = un.document(un.feature("lent", un.PRO))
    new = un.document(un.feature("kept", un.when(un.constraint("plan", "IN", ["sent"]))))
    edge = await start_pair(
        old, new, old={"attributes": {"plan": {"from": "tier"}}}, new=borrowing("lent"), moved=True
    )
    assert await edge.enabled("plan=sent&tier=pro") == ["kept", "lent"]


async def test_moving_keys_is_not_logged_as_losing_them(start_pair, caplog):
    edge = await start_pair(OLD, NEW)
    await edge.reconfigure(**BORROWED)
    assert "lost" not in caplog.text
    await edge.reconfigure(moved=True, new={"mobile_keys": []})
    assert "new: has lost all its mobile keys" in caplog.text


async def test_single_flags_names_and_filters_follow(start_pair):
    edge = await start_pair(OLD, ld.state(ld.flag("kept")), **BORROWED)

    assert (await edge.get("/api/frontend/features/lent?plan=pro", "web")).json["enabled"]
    assert await edge.enabled("plan=pro&flagNames=lent") == ["lent"]
    assert await edge.enabled("plan=pro&namePrefix=ke") == ["kept"]
    assert (await edge.get("/api/web/keys")).json == {"keys": ["kept", "lent"]}
    body = {"key": "lent", "user": {"plan": "pro"}}
    assert (await edge.post("/api/web/eval", json=body)).json["value"] is True


async def test_a_key_sees_a_borrowed_flag_only_if_it_would_where_that_lives(start_pair):
    old = un.document(un.feature("a-shop", project="shop"), un.feature("a-bank", project="bank"))
    keys = [
        "shop:production.secret",
        {"key": "bank", "projects": ["bank"]},
        {"key": "narrow", "flags": ["kept", "a-bank"]},
    ]
    new = borrowing(prefixes=["a-"]) | {"frontend_keys": keys}
    edge = await start_pair(old, ld.state(ld.flag("kept")), new=new, moved=True)

    assert await edge.enabled(key="shop:production.secret") == ["kept", "a-shop"]
    assert await edge.enabled(key="bank") == ["kept", "a-bank"]
    assert await edge.enabled(key="narrow") == ["kept", "a-bank"]
    assert await edge.enabled(key="mobile") == ["kept", "a-bank", "a-shop"]


async def test_launchdarkly_lends_by_kind_of_key_and_not_by_project(start_pair):
    old = ld.state(ld.flag("a-all"), ld.flag("a-mobile", browser=False))
    new = un.document(un.feature("a-mobile", project="shop"))
    settings = borrowing(prefixes=["a-"]) | {"frontend_keys": ["shop:production.secret"]}
    edge = await start_pair(old, new, new=settings, moved=True)

    assert await edge.enabled(key="shop:production.secret") == ["a-all"]
    assert await edge.enabled(key="mobile") == ["a-all", "a-mobile"]


async def test_a_flag_that_the_lender_lacks_is_served_by_the_borrower(start_pair, caplog):
    edge = await start_pair(OLD, ld.state(ld.flag("lent"), ld.flag("kept")), **BORROWED)
    assert await edge.enabled() == ["kept"]
    assert (await edge.status("new"))["problems"] == {}

    async with edge.stream("/changes?userId=u1", "web") as events:
        await events.next()
        await edge.publish("old", un.document(un.feature("kept")))
        assert await events.next()

    assert await edge.enabled() == ["kept", "lent"]
    assert (await edge.status("new"))["problems"] == {"borrowing": 1}
    assert await edge.metric("edge_rule_problems", environment="new") == 1
    await edge.publish("old", un.document(un.feature("other")))
    assert caplog.text.count("new: flag 'lent' is not borrowed, as old has no flag of") == 1


async def test_a_flag_that_depends_on_a_borrowed_one_is_reported(start_pair, caplog):
    child = ld.flag("child", prerequisites=[{"key": "lent", "variation": 1}])
    edge = await start_pair(OLD, ld.state(ld.flag("lent"), child), **BORROWED)

    assert (await edge.status("new"))["problems"] == {"borrowing": 1}
    assert 'borrow them too: "child"' in caplog.text


async def test_no_answer_is_given_until_the_lender_has_flags(start, stub, tmp_path):
    _, new = Pair(tmp_path, OLD, NEW).environments(**BORROWED)
    stub.fail_with(500)
    edge = await start(environment(name="old", url=stub.url, **NO_KEYS), new, ready=False)

    await becomes(lambda: edge.code("/sdk/latest-all", "server"), 200)
    answer = await edge.get("/api/frontend", "web")
    assert (answer.status, "that this one borrows from" in answer.text) == (503, True)

    stub.document, stub.override = OLD, None
    await becomes(lambda: edge.enabled("plan=pro"), ["kept", "lent"])


async def test_sdks_that_download_rules_get_the_borrowers_own(start_pair):
    edge = await start_pair(OLD, NEW, **BORROWED)
    rules = (await edge.get("/sdk/latest-all", "server")).json
    assert rules["flags"]["lent"]["variations"] == [False, False]


async def test_a_stream_hears_of_a_borrowed_flag_only_from_its_lender(start_pair):
    edge = await start_pair(OLD, NEW, **BORROWED)
    async with (
        edge.stream("/changes?userId=u1&plan=pro", "web") as pro,
        edge.stream("/changes?userId=u2", "web") as free,
        edge.stream("/all", "server") as rules,
    ):
        for events in (pro, free, rules):
            await events.next()

        # "kept" is not borrowed, so the lender's own copy concerns no one.
        await edge.publish(
            "old", un.document(un.feature("lent", enabled=False), un.feature("kept"))
        )
        assert await pro.next()
        assert await edge.sent_nothing_to(free)
        assert await edge.sent_nothing_to(rules)

    async with (
        edge.stream("/changes?userId=u2", "web") as free,
        edge.stream("/all", "server") as rules,
    ):
        await free.next()
        await rules.next()
        await edge.publish("new", ld.state(ld.flag("lent", version=2), ld.flag("kept")))
        assert await rules.next()
        assert await edge.sent_nothing_to(free)


async def test_streams_that_carry_values_follow_both_environments_and_the_setting(start_pair):
    edge = await start_pair(OLD, NEW, moved=True)
    user = ld.encoded({"user": {"Identifier": "u1", "plan": "pro"}})
    context = ld.encoded({"kind": "user", "key": "u1", "plan": "pro"})

    async with (
        edge.stream(f"/sse/web/eval-all/{user}") as configcat,
        edge.stream(f"/sdk/stream/eval/{context}", "web") as fdv2,
    ):
        held = {}

        async def sent():
            _, results = await configcat.next()
            while (event := await fdv2.next())[0] != "payload-transferred":
                if event[0] == "put-object":
                    held[event[1]["key"]] = event[1]["object"]["value"]
            assert held == {name: result["value"] for name, result in results.items()}
            return held

        assert await sent() == {"lent": False, "kept": True}
        await edge.reconfigure(**BORROWED)
        assert await sent() == {"lent": True, "kept": True}
        await edge.publish("old", un.document(un.feature("lent", enabled=False)))
        assert await sent() == {"lent": False, "kept": True}
        await edge.publish("new", ld.state(ld.flag("lent"), ld.flag("kept", value=False)))
        assert await sent() == {"lent": False, "kept": False}
        await edge.reconfigure(moved=True)
        assert await sent() == {"lent": True, "kept": False}


async def test_explanations_and_history_come_from_where_the_flag_lives(start_pair):
    edge = await start_pair(OLD, NEW, **BORROWED)
    question = {"key": "web", "url": "/api/frontend?userId=u1&plan=pro"}

    kept, lent = (await edge.post("/admin/explain", "admin", question)).json["decisions"]
    assert (kept["value"], kept["summary"]) == (True, "It has no rules, so the default applies.")
    assert (lent["value"], lent["summary"]) == (
        True,
        "Matched strategy 1 (default). Borrowed from old.",
    )

    flags = (await edge.get("/admin/flags?environment=new", "admin")).json["flags"]
    assert [flag.get("borrowed_from") for flag in flags] == [None, "old"]

    await edge.post("/admin/history", "admin", question)
    await edge.publish("old", un.document(un.feature("lent", enabled=False), un.feature("kept")))
    (hit,) = (await edge.post("/admin/history", "admin", question)).json["hits"]
    assert hit["results"] == [{"flag": "lent", "before": "true", "after": "false"}]


def test_eval_fetches_the_lenders_flags_too(tmp_path):
    config = tmp_path / "config.toml"
    config.write_text(toml({"environments": Pair(tmp_path, OLD, NEW).environments(**BORROWED)}))
    options = ["--key", "web", "--url", "/api/frontend?plan=pro", "--explain", "lent"]
    output = flag_edge("eval", "--config", config, *options).stdout
    assert output.startswith("lent  true  [enabled, TARGETING_MATCH]\n  it is borrowed from old\n")


async def start_with_upstreams(start, new_stub, old_flags, new_flags):
    stubs = {"old": await new_stub(old_flags), "new": await new_stub(new_flags)}
    tables = []
    for name, stub in stubs.items():
        vendor = "unleash" if "features" in stub.document else "launchdarkly"
        settings = borrowing("lent") if name == "new" else NO_KEYS
        source = {"vendor": vendor, "url": stub.url, "sync": "poll", "usage_interval": 0.05}
        tables.append(environment(name=name, **source, **settings))
    return await start(*tables, server={"admin_key": "admin"}), stubs


async def test_usage_counts_go_to_where_each_flag_lives(start, new_stub):
    edge, stubs = await start_with_upstreams(start, new_stub, OLD, OLD)
    report = un.report({"lent": (3, 1), "kept": (0, 5)})
    await edge.post("/api/frontend/client/metrics", "web", report)

    for name, flag, counts in [("old", "lent", (3, 1)), ("new", "kept", (0, 5))]:
        calls = await eventually(lambda name=name: stubs[name].calls("/metrics/bulk"))
        rows = [row for call in calls for row in call.json["metrics"]]
        assert [(row["featureName"], row["yes"], row["no"]) for row in rows] == [(flag, *counts)]
        assert await edge.metric("edge_flag_usage_total", environment=name) == sum(counts)

    usage = (await edge.get("/admin/usage?environment=new", "admin")).json["usage"]
    assert usage == {"lent": {"true": 3, "false": 1}, "kept": {"true": 0, "false": 5}}


async def test_a_borrowed_experiment_still_gets_its_events(start, new_stub):
    edge, stubs = await start_with_upstreams(start, new_stub, NEW, OLD)
    counter = {"counters": [{"value": True, "count": 2}]}
    exposure = {"kind": "feature", "key": "lent"}
    conversion = {"kind": "custom", "key": "bought"}
    summary = {"kind": "summary", "startDate": 1, "features": {"lent": counter, "kept": counter}}
    events = [exposure, {"kind": "feature", "key": "kept"}, conversion, summary]
    await edge.post("/events/bulk/web", json=events)

    (call,) = await eventually(lambda: stubs["old"].calls("/events/bulk/web"))
    assert call.json == [exposure, conversion, summary | {"features": {"lent": counter}}]
    (call,) = await eventually(lambda: stubs["new"].calls("/metrics/bulk"))
    assert [row["featureName"] for row in call.json["metrics"]] == ["kept"]


async def test_a_borrowed_experiment_keeps_its_goals(start, new_stub):
    edge, stubs = await start_with_upstreams(start, new_stub, NEW, OLD)
    stubs["old"].override = lambda _: web.json_response([{"key": "clicked"}])
    assert (await edge.get("/sdk/goals/web")).json == [{"key": "clicked"}]


async def test_a_borrowed_flag_follows_its_big_segment(start_on_redis, stub, redis, tmp_path):
    flags = ld.state(ld.flag("lent", ld.in_segment("beta")), segments=[ld.big_segment("beta")])
    stub.big_segments.change("beta.g1", include=["u1"])
    edge = await start_on_redis(stub, flags, name="old", **NO_KEYS)
    _, new = Pair(tmp_path, flags, OLD).environments(**BORROWED)
    old = on_redis(stub, flags, name="old", **NO_KEYS)
    await edge.reload(old, new, backup={"redis_url": redis.url})

    await becomes(lambda: edge.enabled("userId=u1"), ["lent"])
    assert await edge.enabled("userId=u2") == []
    await eventually(lambda: stub.big_segments.streams)
    async with edge.stream("/changes?userId=u2", "web") as events:
        await events.next()
        stub.big_segments.change("beta.g1", include=["u2"])
        assert await events.next()
    await becomes(lambda: edge.enabled("userId=u2"), ["lent"])


async def test_every_worker_follows_the_lender(launch_process, tmp_path):
    pair = Pair(tmp_path, OLD, NEW)
    edge = await launch_process(*pair.environments(**BORROWED), server={"workers": 2})
    async with edge.stream("/changes?userId=u1", "web") as events:
        await events.next()
        (tmp_path / "old.json").write_text(json.dumps(un.document(un.feature("lent"))))
        await events.next()
        for _ in range(20):
            enabled = await edge.enabled("userId=u1")
            if enabled == ["kept"]:
                # No one waits for a late worker, but streams are told again once it has caught up.
                assert await events.next()
                enabled = await edge.enabled("userId=u1")
            assert enabled == ["kept", "lent"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ({"borrow": {"from": "new", "flags": ["a"]}}, borrowing("b"), "borrow or lend, but not"),
        ({}, {"borrow": {"from": "new", "flags": ["a"]}}, r"another environment's name \(old\)"),
        ({}, {"borrow": {"from": "odl", "flags": ["a"]}}, "'odl' must be another environment's"),
        ({"secure_mode": True}, borrowing("a"), "needs secure_mode, as 'old' has it"),
        ({}, borrowing(), "names no flag"),
        ({}, borrowing(prefixes=[""]), "not empty"),
        ({}, {"borrow": {"flags": ["a"]}}, "borrow.from is missing"),
        ({"compare_with": "old"}, {}, r"compare_with: 'old' must be another"),
        ({"compare_share": 0.5}, {}, "compare_share needs compare_with"),
        ({"compare_with": "new", "compare_share": 5}, {}, "a number above 0, up to 1"),
        ({"toggles_like_unleash": True}, {}, "is for other vendors' flags"),
    ],
)
def test_a_bad_setting_is_refused(tmp_path, old, new, message):
    environments = Pair(tmp_path, OLD, NEW).environments(old=old, new=new)
    with pytest.raises(ConfigError, match=message):
        Builder(tmp_path).config({"environments": environments})


def test_a_chain_is_refused(tmp_path):
    environments = Pair(tmp_path, OLD, NEW).environments(**BORROWED)
    borrow = {"from": "new", "flags": ["kept"]}
    environments.append(environment(name="third", file="f", borrow=borrow, **NO_KEYS))
    with pytest.raises(ConfigError, match="'new' borrows flags itself"):
        Builder(tmp_path).config({"environments": environments})
