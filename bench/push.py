"""How fast many open streams hear of a change, and what that does to other requests."""

import asyncio
import time
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from urllib.parse import parse_qsl

from bench import cases
from bench.costly import slowest_beside
from bench.throughput import streamed
from bench.workloads import LAP
from tests.support.stub import delta
from tests.support.tools import eventually
from tests.support.unleash import constraint, feature, when

STREAMS = 10_000
OPENED_AT_ONCE = 500
CHANGES = 3
# After the last expected event, any stream that is woken by mistake has this long to show it.
QUIET_SECONDS = 1.5


def updated(number, flag):
    return delta(number + 2, {"type": "feature-updated", "feature": flag})


def new_flag(number):
    return updated(number, feature(f"a-new-flag-{number}"))


class _Listener(asyncio.Protocol):
    def __init__(self, request, number, arrivals):
        self.request = request
        self.number = number
        self.arrivals = arrivals

    def connection_made(self, transport):
        transport.write(self.request)

    def data_received(self, data):
        self.arrivals += [(time.time(), self.number)] * data.count(b"refetchEvaluation")


@asynccontextmanager
async def open_streams(server, key, queries):
    """Gives a list, to which the time and the stream's number are added for each event."""
    loop = asyncio.get_running_loop()
    arrivals = []
    transports = []

    async def connect(number):
        path = f"/changes?key={key}&{queries[number]}"
        request = f"GET {path} HTTP/1.1\r\nHost: x\r\nAccept: text/event-stream\r\n\r\n".encode()
        transport, _ = await loop.create_connection(
            lambda: _Listener(request, number, arrivals), "127.0.0.1", server.port
        )
        transports.append(transport)

    try:
        for start in range(0, len(queries), OPENED_AT_ONCE):
            await asyncio.gather(*map(connect, range(start, start + OPENED_AT_ONCE)))
            await eventually(lambda: len(arrivals) == len(transports))
        arrivals.clear()
        yield arrivals
    finally:
        for transport in transports:
            transport.close()


async def streams(session, folder, seconds):
    case = cases.unleash("typical")
    delays = []
    async with streamed(case, session, folder) as (upstream, server):
        before = server.megabytes()
        async with open_streams(server, case.key, [""] * STREAMS) as arrivals:
            for number in range(CHANGES):
                arrivals.clear()
                began = time.time()
                upstream.push(new_flag(number))
                await eventually(lambda: len(arrivals) == STREAMS)
                delays.append(arrivals[-1][0] - began)
                await asyncio.sleep(0.2)
            each = (server.megabytes() - before) * 1000 / STREAMS
    return (
        f"{STREAMS:,} streams without contexts",
        f"{each:.1f} KB each; all told of a change in {max(delays):.2f} s, at worst of {CHANGES}",
    )


class _OnePercent:
    """Streams with the workload's contexts, and changes that each affect one in a hundred."""

    def __init__(self):
        self.case = cases.unleash("typical")
        requests = self.case.requests[:STREAMS]
        self.queries = [path.replace(LAP, "").partition("?")[2] for _, path, _ in requests]

    def constraint_for(self, number):
        """A test that the users of this change pass."""
        users = [dict(parse_qsl(self.queries[stream])) for stream in self.affected(number)]
        return constraint("userId", "IN", [user["userId"] for user in users])

    def affected(self, number):
        return list(range(number, STREAMS, 100))

    async def last_arrival(self, number, arrivals):
        """Waits for the events of a change, and checks that just the right streams got one."""
        affected = self.affected(number)
        await eventually(lambda: len(arrivals) >= len(affected))
        await asyncio.sleep(QUIET_SECONDS)

        assert sorted(stream for _, stream in arrivals) == affected
        last, _ = arrivals[-1]
        arrivals.clear()
        return last


async def streams_with_contexts(session, folder, seconds):
    users = _OnePercent()
    case = users.case
    delays = []
    waits = []

    async with streamed(case, session, folder) as (upstream, server):

        async def ask():
            await server.ask(session, case, case.requests[0])
            await asyncio.sleep(0.001)

        before = server.megabytes()
        async with open_streams(server, case.key, users.queries) as arrivals:
            for number in range(CHANGES):
                flag = feature(f"for-a-few-{number}", when(users.constraint_for(number)))
                began = time.time()
                upstream.push(updated(number, flag))

                last_arrival = asyncio.create_task(users.last_arrival(number, arrivals))
                waits.append(await slowest_beside(last_arrival, ask))
                delays.append(last_arrival.result() - began)
            each = (server.megabytes() - before) * 1000 / STREAMS
    return (
        f"{STREAMS:,} streams with contexts, and a change for 1 % of them",
        f"{each:.1f} KB each; only those told, in {max(delays):.2f} s; "
        f"the slowest other request took {max(waits) * 1000:.0f} ms; at worst of {CHANGES}",
    )


async def scheduled_release(session, folder, seconds):
    users = _OnePercent()
    delays = []
    async with (
        streamed(users.case, session, folder) as (upstream, server),
        open_streams(server, users.case.key, users.queries) as arrivals,
    ):
        for number in range(CHANGES):
            due = int(time.time()) + 3
            date = datetime.fromtimestamp(due, UTC).isoformat()
            rule = when(users.constraint_for(number), constraint("currentTime", "DATE_AFTER", date))
            upstream.push(updated(number, feature(f"scheduled-{number}", rule)))
            delays.append(await users.last_arrival(number, arrivals) - due)

    assert min(delays) > 0
    return (
        "The same streams, and a date that passes for 1 % of them",
        f"only those told, {max(delays):.2f} s after the date, at worst of {CHANGES}",
    )


PUSH_SCENARIOS = (streams, streams_with_contexts, scheduled_release)
