"""A stream with a context is told of a change if, and only if, its results differ."""

import gc
import json
import random
import time
from contextlib import AsyncExitStack
from datetime import UTC, datetime

import pytest

from edge.engine.evaluating import change
from edge.engine.scope import NameFilter
from edge.environment import change_feed
from edge.server.push.pusher import Pusher
from edge.vendors import VENDORS
from tests.support import configcat as cc
from tests.support import launchdarkly as ld
from tests.support.streams import HEARTBEAT, Events
from tests.support.tools import eventually
from tests.support.unleash import PRO, constraint, document, feature, rollout, variant, when
from tests.support.vendors import flags_on

DAY = 24 * 3600


class Rig:
    """An instance with open streams. It can tell when they have heard all that they will."""

    def __init__(self, edge, stack, pushing):
        self.edge = edge
        self._stack = stack
        self._pushing = pushing
        self._streams = {}
        self._hub = edge.edge.state.hub
        self._environment = edge.edge.state.environments["main"]

    async def open(self, name, path, key="web", method="GET", **options):
        request = self.edge.request(method, path, key, **options)
        response = await self._stack.enter_async_context(request)
        assert response.status == 200, await response.text()
        self._streams[name] = Events(response)
        await self._streams[name].next()

    async def serve_unannounced(self, payload):
        await self._environment.update(VENDORS[self._environment.settings.vendor].read(payload))

    def announce(self):
        self._hub.announce(self._environment)

    async def told_of(self, payload):
        await self.serve_unannounced(payload)
        self.announce()
        return await self.told()

    async def told(self):
        """The names of the streams that have had an event since this was last asked."""
        now = time.time()
        await eventually(lambda: self._is_settled_at(now))

        await self._hub.send_heartbeat()
        names = set()
        for name, events in self._streams.items():
            while await events.frame() != HEARTBEAT:
                names.add(name)
        return names

    def _is_settled_at(self, now):
        for pusher in self._hub._pushers.values():
            feeds = pusher._feeds.values()
            if pusher in self._pushing or any(feed.news or feed._time != now for feed in feeds):
                return False
            if any(stream.is_behind for stream in pusher.streams):
                return False
        return True


class WallClock:
    """Stands still until a test sets it."""

    def __init__(self):
        self.now = float(int(time.time()))

    def in_days(self, days):
        return self.now + days * DAY


@pytest.fixture
def wall_clock(monkeypatch):
    clock = WallClock()
    monkeypatch.setattr(time, "time", lambda: clock.now)
    return clock


@pytest.fixture
async def rig(serve, monkeypatch, wall_clock):
    pushing = set()
    push = Pusher._push

    async def watched_push(pusher, news, home):
        pushing.add(pusher)
        try:
            await push(pusher, news, home)
        finally:
            pushing.remove(pusher)

    monkeypatch.setattr(Pusher, "_push", watched_push)
    monkeypatch.setattr("edge.server.push.pusher.MERGE_SECONDS", 0)
    monkeypatch.setattr("edge.server.push.pusher.CLOCK_SECONDS", 0.01)

    async with AsyncExitStack() as stack:

        async def start(payload, settings=None, server=None):
            edge = await serve(
                payload, settings, server={"heartbeat_interval": DAY} | (server or {})
            )
            return Rig(edge, stack, pushing)

        yield start


def routes_for(user_id, plan):
    """By api: the path of a stream, and the request with which its client fetches."""
    query = f"userId={user_id}&properties[plan]={plan}"
    context = ld.encoded({"kind": "user", "key": user_id, "plan": plan})
    arguments = {"user": {"Identifier": user_id, "plan": plan}}
    return {
        "unleash": (f"/changes?{query}", "web", f"/api/frontend?{query}", None),
        "filtered": (
            f"/changes?{query}&namePrefix=f1",
            "web",
            f"/api/frontend?{query}&namePrefix=f1",
            None,
        ),
        "browser": (f"/eval/web/{context}", "web", f"/sdk/evalx/web/contexts/{context}", None),
        "mobile": (
            f"/meval/{context}?withReasons=true",
            "mobile",
            f"/msdk/evalx/contexts/{context}?withReasons=true",
            None,
        ),
        "configcat": (
            f"/sse/web/eval-all/{ld.encoded(arguments)}",
            "web",
            "/api/web/eval-all",
            arguments,
        ),
    }


def random_flag(vendor, rng, name):
    """Any flag but f0 may rest on f0, and each may use the segment."""
    plans = rng.sample(["free", "pro", "team"], rng.randint(1, 2))
    percent = rng.choice([20, 50, 80])
    has_parent = name != "f0" and rng.random() < 0.4

    if vendor == "unleash":
        strategies = [
            when(constraint("plan", "IN", plans), variants=[variant("a"), variant("b")]),
            rollout(percent, group=name),
            when(segments=[1]),
        ]
        return feature(
            name,
            *rng.sample(strategies, rng.randint(1, 2)),
            enabled=rng.random() < 0.9,
            dependencies=[{"feature": "f0"}] * has_parent,
        )

    if vendor == "launchdarkly":
        weights = [{"variation": 1, "weight": percent * 1000}, {"variation": 0, "weight": 0}]
        return ld.flag(
            name,
            *rng.sample([ld.clause("plan", "in", *plans), ld.in_segment("s")], rng.randint(1, 2)),
            version=rng.randrange(10**6),
            browser=rng.random() < 0.8,
            fallthrough=rng.choice([{"variation": 0}, {"rollout": {"variations": weights}}]),
            prerequisites=[{"key": "f0", "variation": 1}] * has_parent,
        )

    rules = [cc.rule(True, cc.user("plan", 0, plans)), cc.rule(True, {"s": {"s": 0, "c": 1}})]
    needs_parent = cc.rule(False, {"p": {"f": "f0", "c": 1, "v": {"b": True}}})
    return cc.setting(
        False,
        *[needs_parent] * has_parent,
        rng.choice(rules),
        p=cc.options((percent, True), (100 - percent, False)),
    )


def payload_of(vendor, flags, members):
    if vendor == "unleash":
        segment = {"id": 1, "constraints": [constraint("userId", "IN", members)]}
        return document(*flags.values(), segments=[segment])
    if vendor == "launchdarkly":
        return ld.state(*flags.values(), segments=[ld.segment("s", included=members)])
    return cc.config([{"n": "s", "r": [cc.user("Identifier", 0, members)["u"]]}], **flags)


def without_versions(reply):
    return json.loads(reply, object_hook=lambda members: members | {"version": None})


@pytest.mark.parametrize("vendor", VENDORS)
async def test_told_if_and_only_if_its_results_changed(rig, vendor):
    rng = random.Random(1)
    users = [f"u{number}" for number in range(5)]
    flags = {name: random_flag(vendor, rng, name) for name in ("f0", "f1", "f2")}
    members = users[:2]
    rig = await rig(payload_of(vendor, flags, members), {"vendor": vendor})

    fetches = {}
    for user in users:
        for api, (path, key, *fetch) in routes_for(user, rng.choice(["free", "pro"])).items():
            await rig.open((user, api), path, key)
            fetches[user, api] = (key, *fetch)

    async def results():
        replies = {}
        for name, (key, path, body) in fetches.items():
            answer = await rig.edge.call("POST" if body else "GET", path, key, json=body)
            replies[name] = without_versions(answer.body)
        return replies

    before = await results()
    counts = []
    for _ in range(15):
        name = rng.choice(["f0", "f1", "f2", "f10", "segment", "segment"])
        if name == "segment":
            members = rng.sample(users, 2)
        elif name == "f10" and name in flags:
            del flags[name]
        else:
            flags[name] = random_flag(vendor, rng, name)

        told = await rig.told_of(payload_of(vendor, flags, members))
        after = await results()
        assert told == {name for name in after if after[name] != before[name]}
        before = after
        counts.append(len(told))
    assert sum(0 < count < len(fetches) for count in counts) > 5


async def test_only_a_context_narrows_what_a_stream_hears(rig):
    rig = await rig(document())
    await rig.open("none", "/changes?key=web", key=None)
    await rig.open("other names", "/changes?key=web&appName=shop&lastEventId=&r=123", key=None)
    await rig.open("an empty body", "/changes", method="POST", json={})
    await rig.open("ping", "/ping/web")
    for plan in ("free", "pro"):
        context = {"kind": "user", "key": "u1", "plan": plan}
        await rig.open(f"{plan} query", f"/changes?key=web&userId=u1&plan={plan}", key=None)
        await rig.open(f"{plan} report", "/eval/web", method="REPORT", json=context)
        body = {"context": {"properties": {"plan": plan}}}
        await rig.open(f"{plan} body", "/changes", method="POST", json=body)
    await rig.told_of(document(feature("f", enabled=False)))

    without_context = {"none", "other names", "an empty body", "ping"}
    with_context = {"pro query", "pro report", "pro body"}
    assert await rig.told_of(document(feature("f", PRO))) == without_context | with_context


async def test_a_stream_of_one_configcat_flag_is_not_woken_for_others(rig):
    rig = await rig(flags_on("configcat", "a", "b"), {"vendor": "configcat"})
    for name in "ab":
        await rig.open(name, f"/sse/web/eval/{ld.encoded({'key': name})}")
    assert await rig.told_of(flags_on("configcat", "a")) == {"b"}


async def test_a_context_on_changes_needs_its_secure_hash(rig):
    rig = await rig(document(), {"secure_mode": True})
    answer = await rig.edge.get("/changes?userId=u1", "web")
    assert (answer.status, "secure mode" in answer.text) == (400, True)


@pytest.mark.parametrize("path", ["/changes", "/changes?userId=u1&plan=pro"])
async def test_a_change_that_is_undone_at_once_is_told(rig, path):
    """A client may have fetched in between, and would keep that for good."""
    off = document(feature("f", PRO, enabled=False))
    rig = await rig(off)
    await rig.open("stream", path)

    # Both are announced before the streams' task can run.
    environment = rig._environment
    await rig.serve_unannounced(document(feature("f", PRO)))
    passing = environment.snapshot
    await rig.serve_unannounced(off)
    for snapshot in (passing, environment.snapshot):
        environment.snapshot = snapshot
        rig.announce()

    assert await rig.told() == {"stream"}


async def test_after_an_update_that_only_workers_took_everyone_is_told(rig, monkeypatch):
    rig = await rig(document())
    await rig.open("free", "/changes?userId=u1")
    main, environment = rig.edge.edge, rig._environment
    served = environment.snapshot.document
    sent_to_workers = []

    async def call_all(method, *arguments, **options):
        sent_to_workers.append(arguments)

    def no_memory(*arguments):
        raise MemoryError

    monkeypatch.setattr(main.workers, "call_all", call_all)
    monkeypatch.setattr("edge.environment.state.compile_snapshot", no_memory)
    with pytest.raises(MemoryError):
        await main._publish(environment, VENDORS["unleash"].read(document(feature("f"))))

    # The upstream goes back to the flags that this process has had all along.
    await main._publish(environment, served)
    assert ("main", served) in sent_to_workers
    assert await rig.told() == {"free"}


async def test_a_long_filter_is_not_kept_for_a_stream(rig):
    rig = await rig(document())
    for count in (20, 21):
        await rig.open(count, f"/changes?userId=u1&flagNames={','.join(map(str, range(count)))}")
    assert await rig.told_of(document(feature("f"))) == {21}


async def test_whoever_is_placed_at_random_is_told(rig):
    def flags(percent):
        return document(feature("f", rollout(percent, constraints=PRO["constraints"])))

    rig = await rig(flags(98))
    await rig.open("no id", "/changes?properties[plan]=pro")
    await rig.open("no id, but not in the rule", "/changes?properties[plan]=free")
    await rig.open("an id", "/changes?userId=u1&plan=pro")
    assert await rig.told_of(flags(99)) == {"no id"}


async def test_unleash_proxy_makes_up_a_session_for_each_request(rig):
    def flags(percent):
        return document(feature("f", rollout(percent, stickiness="sessionId")))

    rig = await rig(flags(98), server={"mimic": "unleash-proxy"})
    await rig.open("no session", "/changes?userId=u1&sessionId=")
    await rig.open("a session", "/changes?sessionId=s1")
    assert await rig.told_of(flags(99)) == {"no session"}


FOR_PRO = document(feature("a", PRO), feature("b", PRO))


async def test_plug_ins_leave_every_result_in_doubt(rig, tmp_path):
    (tmp_path / "plugin.py").write_text("def enrich(context): return {}")
    rig = await rig(document(), {"enrichers": ["plugin.py:enrich"]})
    await rig.open("free", "/changes?userId=u1")
    assert await rig.told_of(FOR_PRO) == {"free"}


async def test_a_large_or_costly_context_is_told_without_being_compared(rig):
    rig = await rig(document())
    contexts = {"small": {"text": "x"}, "costly": {"text": "x" * 2000}, "large": {"y": "x" * 9000}}
    for name, context in contexts.items():
        await rig.open(name, "/changes", method="POST", json=context)

    pattern = feature("f", when(constraint("text", "REGEX", "y")))
    assert await rig.told_of(document(pattern)) == {"costly", "large"}


async def test_a_change_too_large_to_compare_is_told_to_the_keys_that_see_it(rig, monkeypatch):
    monkeypatch.setattr(change, "MAX_COMPARED_FLAGS", 1)
    rig = await rig(document(), {"frontend_keys": ["web", "other:development.web"]})
    await rig.open("sees it", "/changes?userId=u1")
    await rig.open("another project", "/changes?userId=u1", "other:development.web")
    assert await rig.told_of(FOR_PRO) == {"sees it"}


async def test_changes_that_come_too_fast_are_told_to_everyone(rig, monkeypatch):
    monkeypatch.setattr(change_feed, "MAX_WAITING_CHANGES", 0)
    rig = await rig(document())
    await rig.open("free", "/changes?userId=u1")
    assert await rig.told_of(FOR_PRO) == {"free"}


async def test_with_no_memory_to_compare_everyone_is_told(rig, monkeypatch, caplog):
    def no_memory():
        raise MemoryError

    rig = await rig(document())
    await rig.open("free", "/changes?userId=u1")
    with monkeypatch.context() as short_of_memory:
        short_of_memory.setattr("edge.server.push.pusher.require_spare_memory", no_memory)
        assert await rig.told_of(FOR_PRO) == {"free"}

    assert "all streams are told to fetch again, after a MemoryError" in caplog.text
    assert await rig.told_of(document()) == set()


def for_pro_after(vendor, moment):
    """A flag that rests on a release for the pro plan, with its date in a segment."""
    date = datetime.fromtimestamp(moment, UTC).isoformat()
    if vendor == "unleash":
        segment = {"id": 1, "constraints": [constraint("currentTime", "DATE_AFTER", date)]}
        return document(feature("f", PRO | {"segments": [1]}), segments=[segment])
    if vendor == "configcat":
        rule = cc.rule(True, cc.user("plan", 0, ["pro"]), cc.user("now", 19, moment))
        return cc.config(f=cc.setting(False, rule))

    clauses = [ld.clause("plan", "in", "pro"), ld.clause("now", "after", date)]
    segment = ld.segment("s", included=["someone"], rules=[{"clauses": clauses}])
    return ld.state(ld.flag("f", ld.in_segment("s")), segments=[segment])


CLOCK = {"attributes": {"now": {"clock": True}}}


@pytest.mark.parametrize("vendor", VENDORS)
async def test_a_scheduled_release(rig, wall_clock, vendor):
    release = wall_clock.in_days(1)
    rig = await rig(for_pro_after(vendor, release), CLOCK | {"vendor": vendor})
    await rig.open("no context", "/changes")
    pro = set()
    for plan in ("free", "pro"):
        for api, (path, key, *_) in routes_for("u1", plan).items():
            await rig.open((plan, api), path, key)
            if plan == "pro" and api != "filtered":
                pro.add((plan, api))

    wall_clock.now = release - 0.01
    assert await rig.told() == set()
    wall_clock.now = release + 0.11
    assert await rig.told() == {"no context", *pro}
    assert await rig.edge.enabled("plan=pro") == ["f"]
    wall_clock.now = release + DAY
    assert await rig.told() == set()

    # A clock that is put back undoes it.
    wall_clock.now = release - DAY
    assert await rig.told() == {"no context", *pro}


async def test_a_date_on_another_kind_of_context(rig, wall_clock):
    after = ld.clause("now", "after", wall_clock.in_days(1) * 1000, contextKind="org")
    rig = await rig(ld.state(ld.flag("f", after)), CLOCK | {"vendor": "launchdarkly"})
    for kind in ("org", "user"):
        await rig.open(kind, f"/eval/web/{ld.encoded({'kind': kind, 'key': 'k'})}")
    await rig.open("rules", "/all", "server")

    wall_clock.now = wall_clock.in_days(2)
    assert await rig.told() == {"org"}


async def test_a_day_that_is_matched_as_text(rig, wall_clock):
    day = datetime.fromtimestamp(wall_clock.in_days(1), UTC).date().isoformat()
    rig = await rig(
        document(feature("f", when(constraint("currentTime", "STR_STARTS_WITH", [day]))))
    )
    await rig.open("stream", "/changes?userId=u1")

    wall_clock.now = wall_clock.in_days(1)
    assert await rig.told() == {"stream"}


async def test_a_date_that_callers_send_is_not_the_clock(rig, wall_clock):
    date = datetime.fromtimestamp(wall_clock.in_days(1), UTC).isoformat()
    rig = await rig(document(feature("f", when(constraint("signedUp", "DATE_AFTER", date)))))
    await rig.open("no context", "/changes")

    wall_clock.now = wall_clock.in_days(2)
    assert await rig.told() == set()


@pytest.mark.parametrize("has_date", ["old flags", "new flags"])
async def test_a_date_that_passes_just_as_the_flags_change(rig, wall_clock, has_date):
    """Before and after, the client's results are the same. In between, it may have fetched."""
    release = wall_clock.in_days(1)
    scheduled = for_pro_after("unleash", release)
    if has_date == "old flags":
        old, new = scheduled, document()
    else:
        old, new = document(feature("f", PRO)), scheduled

    rig = await rig(old)
    await rig.open("pro", "/changes?userId=u1&plan=pro")
    await rig.serve_unannounced(new)
    wall_clock.now = release + 1
    rig.announce()
    assert await rig.told() == {"pro"}


@pytest.mark.parametrize("route", ["/sdk/stream/eval/{}?auth=web&", "/sse/web/eval-all/{}?"])
async def test_a_stream_keeps_no_parsed_copy_of_a_long_filter(serve, route):
    def long_filters():
        gc.collect()
        filters = [found for found in gc.get_objects() if isinstance(found, NameFilter)]
        return [found for found in filters if "name-1999" in found.names]

    edge = await serve(document(feature("a")))
    names = ",".join(f"name-{number}" for number in range(2000))
    async with edge.stream(route.format(ld.encoded(ld.USER)) + f"flagNames={names}") as events:
        await events.next()
        assert long_filters() == []
