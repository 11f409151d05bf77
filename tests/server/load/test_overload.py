"""More is asked than a process can give. The tests look at who goes first, and not at the time."""

import asyncio
import logging
from contextlib import AsyncExitStack, asynccontextmanager, closing

import pytest

from edge import memory
from edge.metrics import CALLER_WAIT, LOOP_LAG, Metrics
from edge.server.load import overload, turns
from edge.server.load.capacity import Capacity
from edge.server.load.overload import OverloadWatch
from tests.support import launchdarkly as ld
from tests.support.connection import Connection, request
from tests.support.fixtures import Caller
from tests.support.tools import becomes, eventually
from tests.support.vendors import STREAMING, VENDORS, flags_on, upstream, whole_state

CALLERS = 40

# Each evaluation takes longer than a turn, and leaves its user's id in a file.
SLOW_ENRICHER = """
import pathlib, time

def enrich(user):
    time.sleep(0.01)
    with pathlib.Path(__file__).with_name("served").open("a") as file:
        print(user.get("userId") or user.get("key") or user.get("Identifier"), file=file)
"""


@pytest.fixture
def start_slow(start, stub, tmp_path, monkeypatch):
    """The instance's `served` gives the users that it has evaluated, in order."""
    monkeypatch.setattr(turns, "TURN_SECONDS", 0.005)
    (tmp_path / "slow.py").write_text(SLOW_ENRICHER)
    (tmp_path / "served").touch()

    async def start_slow(vendor="unleash", server=None, **settings):
        stub.document = flags_on(vendor, "a")
        settings = upstream(vendor, stub, enrichers=["slow.py:enrich"], **settings)
        edge = await start(settings, server={"admin_key": "admin", **(server or {})}, ready=False)
        edge.probed_port = edge.edge.ops_port or edge.edge.port
        await Caller(edge.session, f"http://127.0.0.1:{edge.probed_port}").ready()
        edge.served = lambda: (tmp_path / "served").read_text().split()
        return edge

    return start_slow


@asynccontextmanager
async def connections_to(edge, count=CALLERS):
    async with AsyncExitStack() as stack:
        connections = []
        for _ in range(count):
            connection = stack.enter_context(closing(await Connection().open(edge.edge.port)))
            await connection.ask("/health")
            connections.append(connection)
        yield connections


def ask_at_once(connections):
    paths = (f"/api/frontend?userId=u{number}" for number in range(len(connections)))
    return asyncio.gather(*(each.ask(next(paths), "web") for each in connections))


@asynccontextmanager
async def kept_busy(edge):
    async def keep_asking(connection):
        while is_busy:
            assert (await connection.ask("/api/frontend?userId=busy", "web")).status == 200

    is_busy = True
    async with connections_to(edge) as connections:
        asking = asyncio.gather(*map(keep_asking, connections))
        await eventually(edge.served)
        try:
            yield
        finally:
            is_busy = False
            await asking


@pytest.mark.parametrize("has_ops_port", [False, True])
@pytest.mark.parametrize("path", ["/health", "/ready", "/metrics", "/status", "/admin/overview"])
async def test_probes_and_operators_go_before_callers(start_slow, path, has_ops_port):
    edge = await start_slow(server={"ops_port": 0} if has_ops_port else {})

    async with connections_to(edge) as connections:
        asking = ask_at_once(connections)
        with closing(await Connection().open(edge.probed_port)) as probe:
            assert (await probe.ask(path, "admin")).status == 200
        assert len(edge.served()) < CALLERS / 2
        assert {reply.status for reply in await asking} == {200}


@pytest.mark.parametrize(
    ("vendor", "sync"),
    [*((vendor, "stream") for vendor in STREAMING), *((vendor, "poll") for vendor in VENDORS)],
)
async def test_a_change_is_applied_and_pushed_while_the_load_goes_on(
    start_slow, stub, vendor, sync
):
    stub.greeting = lambda _: whole_state(vendor, stub.document)
    edge = await start_slow(vendor, sync=sync)

    async with edge.stream("/changes", "web") as events, kept_busy(edge):
        await events.next()
        before = len(edge.served())
        stub.document = flags_on(vendor, "b")
        if sync == "stream":
            stub.push(whole_state(vendor, stub.document))
        await events.next()

        # Without turns, each of the sync's dozens of steps would wait for all the callers.
        assert len(edge.served()) - before < 6 * CALLERS
        assert await edge.enabled() == ["b"]


async def test_callers_are_served_in_order_and_new_connections_too(start_slow):
    edge = await start_slow()
    async with kept_busy(edge), AsyncExitStack() as stack:
        before = len(edge.served())
        opened = await asyncio.gather(*(Connection().open(edge.edge.port) for _ in range(CALLERS)))
        await ask_at_once([stack.enter_context(closing(each)) for each in opened])

        # No busy caller has had more than two turns, while all the new ones had theirs.
        assert edge.served()[before:].count("busy") <= 2 * CALLERS


async def test_a_caller_that_hangs_up_costs_nothing(start_slow):
    edge = await start_slow()
    async with connections_to(edge) as connections, connections_to(edge, 1) as (impatient,):
        asking = ask_at_once(connections)
        await eventually(edge.served)
        gone = asyncio.create_task(impatient.ask("/api/frontend?userId=gone", "web"))
        await edge.code("/health")
        gone.cancel()
        impatient.close()

        await asking
        assert await edge.enabled("userId=last") == ["a"]
    assert "gone" not in edge.served()


async def test_requests_sent_without_waiting_take_turns_too(start_slow):
    edge = await start_slow()
    async with connections_to(edge, 2) as (greedy, other):
        asking = asyncio.create_task(
            greedy.exchange([request("/api/frontend?userId=g", "web")] * 30)
        )
        await eventually(edge.served)
        await other.ask("/api/frontend?userId=other", "web")
        assert len(await asking) == 30
    assert edge.served()[-1] == "g"


async def test_streams_that_are_woken_together_take_turns(start_slow, stub):
    edge = await start_slow("launchdarkly", sync="poll")
    async with AsyncExitStack() as stack:
        path = f"/sse/web/eval-all/{ld.encoded({'user': {'Identifier': 's'}})}"
        streams = [await stack.enter_async_context(edge.stream(path)) for _ in range(CALLERS)]
        await asyncio.gather(*(events.next() for events in streams))
        before = len(edge.served())

        stub.document = flags_on("launchdarkly", "b")
        pushes = [asyncio.create_task(events.next()) for events in streams]
        await asyncio.wait(pushes, return_when=asyncio.FIRST_COMPLETED)
        assert len(edge.served()) - before < CALLERS / 2
        assert all("b" in results for _, results in await asyncio.gather(*pushes))


async def test_a_stop_answers_those_who_wait(start_slow):
    edge = await start_slow()
    async with connections_to(edge) as connections:
        asking = ask_at_once(connections)
        await eventually(edge.served)
        await edge.edge.stop()
        assert {reply.status for reply in await asking} == {200}


async def test_only_a_lack_of_memory_turns_callers_away(start_slow, monkeypatch):
    edge = await start_slow()
    monkeypatch.setattr(turns, "WAITERS_PER_MEMORY_CHECK", 10)
    limit = memory.Limit("the test", size=2**29, used=2**29 - 2**25)
    monkeypatch.setattr(memory, "known_limits", lambda _root=None: [limit])

    async with connections_to(edge) as connections:
        replies = await ask_at_once(connections)
    refused = [reply for reply in replies if reply.status != 200]
    assert 0 < len(refused) <= CALLERS - 9
    assert {(reply.status, reply.header("Retry-After")) for reply in refused} == {(503, "1")}
    assert b"not enough memory" in refused[0].body


async def test_the_wait_shows_in_a_metric(start_slow):
    edge = await start_slow()
    async with connections_to(edge) as connections:
        await ask_at_once(connections)

    async def has_waited_for_half_the_others():
        return await edge.metric("edge_caller_wait_seconds") > CALLERS * 0.01 / 2

    await becomes(has_waited_for_half_the_others, True)
    assert await edge.metric("edge_event_loop_lag_seconds") > 0


def test_a_spell_of_overload_gets_one_line_and_one_slow_moment_none(caplog):
    watch = OverloadWatch(turns.Turns(Capacity(Metrics())))

    def lines_after(seconds, **lateness):
        for second in seconds:
            watch.note(second, **{"lag": 0, "wait": 0} | lateness)
        return sum("add replicas" in record.message for record in caplog.records)

    with caplog.at_level(logging.WARNING):
        assert lines_after([0], lag=2) == 0
        assert lines_after(range(1, 10)) == 0
        assert lines_after(range(10, 200), wait=1) == 1
        assert lines_after(range(200, 210)) == 1
        assert lines_after(range(210, 220), wait=1) == 1
        assert lines_after(range(220, 300)) == 1
        assert lines_after(range(300, 310), lag=1) == 2


def test_the_gauges_give_the_worst_of_a_window_and_of_the_workers():
    def gauges_after(*samples):
        watch = OverloadWatch(turns.Turns(Capacity(Metrics())))
        for at, lag, wait in samples:
            watch.note(at, lag=lag, wait=wait)
        metrics = Metrics()
        watch.add_gauges_to(metrics)
        return metrics

    totals = gauges_after((0, 9, 9), (10, 1, 3), (overload.WINDOW_SECONDS + 1, 0, 0))
    totals.add_all(gauges_after((0, 2, 1)))
    assert (totals.values[LOOP_LAG, ()], totals.values[CALLER_WAIT, ()]) == (2, 3)
