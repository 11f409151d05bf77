"""Streams that something on the way holds back, and slow or quiet ones that only look like it."""

import asyncio
import inspect

import pytest
from aiohttp import web

from tests.support.stub import delta
from tests.support.tools import becomes, eventually
from tests.support.unleash import document, feature
from tests.support.vendors import STREAMING, flags_on, upstream, whole_state

every_vendor = pytest.mark.parametrize("vendor", STREAMING)
HEARTBEAT = b":\n\n"


@pytest.fixture
def begin(start, stub):
    """Starts an instance whose stream begins with `greeting`, or else with the whole state."""

    async def begin(vendor="unleash", greeting=None, **settings):
        stub.document = flags_on(vendor, "a")
        stub.greeting = lambda _: (
            whole_state(vendor, stub.document) if greeting is None else greeting
        )
        # No timeout may be what ends the wait.
        settings = {"stream_idle_timeout": 80_000, "poll_interval": 1, **settings}
        source = upstream(vendor, stub, **settings)
        edge = await start(
            source, upstream={"timeout": 80_000, "connect_timeout": 80_000}, ready=False
        )
        await eventually(lambda: stub.seen)
        return edge

    return begin


@pytest.fixture
def in_time(clock):
    """Like `becomes`, while the instance's time passes quickly."""

    async def in_time(probe, expected):
        async def after_a_second():
            await clock.advance(1)
            result = probe()
            return await result if inspect.isawaitable(result) else result

        await becomes(after_a_second, expected)

    return in_time


@pytest.fixture
def pass_time(clock):
    async def pass_time(edge, seconds):
        for _ in range(seconds):
            await clock.advance(1)
            await edge.status()

    return pass_time


def is_stream(seen):
    return "text/event-stream" in seen.headers.get("Accept", "")


def polls(stub):
    return [seen for seen in stub.seen if seen.method == "GET" and not is_stream(seen)]


def streams_opened(stub):
    return sum(map(is_stream, stub.seen))


async def push_and_wait(stub, edge, frames):
    """Returns when the instance has had its turn to read them."""
    stub.push(frames)
    for _ in range(3):
        await edge.status()


@every_vendor
@pytest.mark.parametrize("passed", ["nothing", "headers", "half an event"])
async def test_polling_takes_over_from_a_stream_that_never_begins(
    begin, stub, in_time, caplog, vendor, passed
):
    if passed == "nothing":
        stub.override = lambda seen: asyncio.Event().wait() if is_stream(seen) else None
    edge = await begin(vendor, b'event: put\ndata: {"' if passed == "half an event" else b"")
    await in_time(edge.enabled, ["a"])

    stub.document = flags_on(vendor, "b")
    await in_time(edge.enabled, ["b"])
    assert (await edge.status())["mode"] == "polling"
    assert caplog.text.count("stream is held back") == 1
    assert sum("If-None-Match" not in poll.headers for poll in polls(stub)) == 1
    await becomes(lambda: stub.streams, [])


async def test_heartbeats_do_not_stand_in_for_the_flags(begin, stub, in_time):
    edge = await begin(greeting=b"")

    async def enabled_after_a_heartbeat():
        await push_and_wait(stub, edge, HEARTBEAT)
        return await edge.enabled()

    await in_time(enabled_after_a_heartbeat, ["a"])


@every_vendor
async def test_changes_arrive_though_only_the_first_event_gets_through(
    begin, stub, in_time, vendor
):
    edge = await (await begin(vendor)).ready()
    await in_time(lambda: len(polls(stub)) >= 2, True)
    assert "If-None-Match" in polls(stub)[-1].headers
    assert streams_opened(stub) == 1

    for name in "bc":
        stub.document = flags_on(vendor, name)
        await in_time(edge.enabled, [name])
    assert (await edge.status())["mode"] == "polling"
    assert "Last-Event-ID" not in [seen for seen in stub.seen if is_stream(seen)][-1].headers


async def test_a_change_back_to_flags_that_were_checked_before(begin, stub, in_time):
    edge = await (await begin()).ready()
    await in_time(lambda: len(polls(stub)) >= 2, True)
    stub.push(delta(2, {"type": "feature-updated", "feature": feature("b")}))
    await becomes(edge.enabled, ["a", "b"])
    await in_time(edge.enabled, ["a"])


async def test_a_resumed_stream_that_is_held_back(begin, stub, in_time):
    edge = await (await begin()).ready()
    stub.greeting = lambda _: b""
    stub.document = flags_on("unleash", "b")
    stub.hang_up()
    await in_time(edge.enabled, ["b"])


async def test_an_invitation_does_not_lead_back_to_a_held_back_stream(begin, stub, in_time):
    invitation = {"fetch-mode": "streaming"}
    stub.override = lambda seen: (
        None if is_stream(seen) else web.json_response(stub.document, headers=invitation)
    )
    await begin(greeting=b"")
    await in_time(lambda: len(polls(stub)) >= 4, True)
    assert streams_opened(stub) == 1


@every_vendor
async def test_a_first_event_that_arrives_slowly_is_waited_for(begin, stub, clock, vendor):
    edge = await begin(vendor, b"")
    await eventually(lambda: stub.streams)
    event = whole_state(vendor, flags_on(vendor, "streamed"))
    step = len(event) // 12
    for offset in range(0, len(event), step):
        await push_and_wait(stub, edge, event[offset : offset + step])
        await clock.advance(1)

    await becomes(edge.enabled, ["streamed"])
    assert polls(stub) == []


async def test_a_stream_that_moves_during_the_poll_is_kept(begin, stub, in_time, pass_time):
    may_answer = asyncio.Event()

    async def answer_late():
        await may_answer.wait()
        return web.json_response(stub.document)

    stub.override = lambda seen: None if is_stream(seen) else answer_late()
    edge = await begin(greeting=b"")
    await in_time(lambda: len(polls(stub)), 1)

    event = whole_state("unleash", flags_on("unleash", "streamed"))
    await push_and_wait(stub, edge, event[:20])
    may_answer.set()
    await pass_time(edge, 3)
    stub.push(event[20:])
    await becomes(edge.enabled, ["streamed"])


async def test_a_late_stream_is_kept_where_polling_fails(begin, stub, in_time, pass_time):
    busy = {"Retry-After": "500"}
    stub.override = lambda seen: None if is_stream(seen) else web.Response(status=429, headers=busy)
    edge = await begin(greeting=b"")
    await in_time(lambda: len(polls(stub)), 1)
    await pass_time(edge, 30)

    stub.push(whole_state("unleash", stub.document))
    await becomes(edge.enabled, ["a"])
    assert (len(polls(stub)), streams_opened(stub)) == (1, 1)


@pytest.mark.parametrize("has_etag", [True, False])
async def test_a_stale_poll_never_replaces_streamed_flags(begin, stub, in_time, caplog, has_etag):
    edge = await (await begin()).ready()
    stale = flags_on("unleash", "stale")
    stub.greeting = lambda _: whole_state("unleash", flags_on("unleash", "a"))
    stub.document = stale
    if not has_etag:
        stub.override = lambda seen: None if is_stream(seen) else web.json_response(stale)

    await in_time(lambda: len(polls(stub)) >= 4, True)
    assert await edge.enabled() == ["a"]
    assert ((await edge.status())["mode"], streams_opened(stub)) == ("streaming", 2)

    stub.push(delta(2, {"type": "feature-updated", "feature": feature("b")}))
    await becomes(edge.enabled, ["a", "b"])
    assert "held back" not in caplog.text


@pytest.mark.parametrize(
    ("frames", "is_trusted"),
    [(HEARTBEAT, True), (HEARTBEAT * 1400, False)],
    ids=["alone", "a buffer full"],
)
async def test_only_a_heartbeat_that_comes_alone_ends_the_checks(
    begin, stub, in_time, pass_time, frames, is_trusted
):
    edge = await (await begin()).ready()
    await pass_time(edge, 2)
    await push_and_wait(stub, edge, frames)

    before = len(polls(stub))
    if is_trusted:
        await pass_time(edge, 30)
        assert len(polls(stub)) == before
    else:
        await in_time(lambda: len(polls(stub)) > before + 1, True)


async def test_sync_stream_never_polls(begin, stub, pass_time):
    edge = await begin(greeting=b"", sync="stream")
    await pass_time(edge, 30)
    assert polls(stub) == []


async def test_a_heartbeat_right_behind_the_first_event_proves_nothing(begin, stub, in_time):
    edge = await (await begin()).ready()
    await push_and_wait(stub, edge, HEARTBEAT)
    stub.document = flags_on("unleash", "b")
    await in_time(edge.enabled, ["b"])


async def test_a_busy_stream_is_not_checked(begin, stub, clock):
    edge = await (await begin()).ready()
    for _ in range(12):
        await push_and_wait(stub, edge, HEARTBEAT * 100)
        await clock.advance(1)
    assert polls(stub) == []


async def test_a_change_that_is_on_its_way_is_not_cut_off(begin, stub, in_time, pass_time):
    edge = await (await begin()).ready()
    change = delta(2, {"type": "feature-updated", "feature": feature("b")})

    def begin_the_change_and_answer(_seen):
        stub.override = None
        stub.push(change[:20])
        return web.json_response(flags_on("unleash", "a", "b"))

    stub.override = begin_the_change_and_answer
    await in_time(lambda: len(polls(stub)), 1)
    await pass_time(edge, 4)
    stub.push(change[20:])
    await becomes(edge.enabled, ["a", "b"])
    assert streams_opened(stub) == 1


async def test_a_held_back_change_to_a_segment_alone(begin, stub, in_time):
    edge = await (await begin()).ready()
    stub.document = document(feature("a"), segments=[{"id": 1, "constraints": []}])

    async def mode():
        return (await edge.status())["mode"]

    await in_time(mode, "polling")
