"""What probes, changes and callers get while thousands of connections ask without a pause."""

import asyncio
import itertools
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import aiohttp

from bench import cases
from bench.measure import load
from bench.push import updated
from bench.servers import SERVER_CORE
from bench.throughput import streamed
from tests.support.long_lists import serve_polls
from tests.support.stub import Stub
from tests.support.tools import free_port
from tests.support.unleash import feature

BUSY_CONNECTIONS = (1000, 4000)
LOAD_SECONDS = 10
# Two servers share the core, so each has it for half of this time.
SHARED_SECONDS = 24
# By then the queue has its full length.
CHANGE_AFTER_SECONDS = 5
POLL_INTERVAL = 1
POLLED_KEY = "polled"
PROBES = ("/health", "/ready", "/metrics")
PAUSE_SECONDS = 0.05


@dataclass
class Watcher:
    """Probes the server, and calls it as an SDK would. Each request has a new connection."""

    session: aiohttp.ClientSession
    slowest_probe: float = 0
    slowest_call: float = 0
    first_seen: dict = field(default_factory=dict)
    """When a reply first had the changed flag, by key."""

    async def probe(self, url):
        for path in itertools.cycle(PROBES):
            began = time.perf_counter()
            try:
                async with self.session.get(url + path, raise_for_status=True) as reply:
                    await reply.read()
            finally:
                # One that is never answered counts with the time that it had waited by the end.
                self.slowest_probe = max(self.slowest_probe, time.perf_counter() - began)
            await asyncio.sleep(PAUSE_SECONDS)

    async def call(self, url, key, flag):
        """Calls overlap, so some reply is always about to come, however long each has to wait."""

        async def call_once():
            began = time.perf_counter()
            headers = {"Authorization": key}
            async with self.session.get(f"{url}?flagNames={flag}", headers=headers) as reply:
                reply.raise_for_status()
                if flag in await reply.text():
                    self.first_seen.setdefault(key, time.perf_counter())
            self.slowest_call = max(self.slowest_call, time.perf_counter() - began)

        async with asyncio.TaskGroup() as calls:
            for _ in range(int(LOAD_SECONDS / PAUSE_SECONDS)):
                calls.create_task(call_once())
                await asyncio.sleep(PAUSE_SECONDS)


async def overload(session, folder, seconds, **options):
    rows = []
    for workload, has_ops_port in itertools.product(("typical", "large"), (False, True)):
        case = cases.unleash(workload)
        polled = await Stub().start()
        serve_polls(polled, case.document)
        other = {
            "name": "polled",
            "vendor": "unleash",
            "url": polled.url,
            "token": "*:polled.upstream",
            "sync": "poll",
            "poll_interval": POLL_INTERVAL,
            "frontend_keys": [POLLED_KEY],
        }
        # The stub's download lacks the pushed flags, which would make the stream look held back.
        options["environment"] = {"sync": "stream"}
        ports = {"ops_port": free_port()} if has_ops_port else {}

        async with (
            streamed(case, session, folder, other=other, **ports, **options) as (upstream, server),
            streamed(case, session, folder, other=other, **options) as (_, twin),
        ):
            probed_url = f"http://127.0.0.1:{ports.get('ops_port', server.port)}"
            await asyncio.gather(load(server, case, folder, 1), load(twin, case, folder, 1))
            for connections in BUSY_CONNECTIONS:
                spell = Spell(server, case, folder, upstream, polled)
                waits = await spell.run(connections, probed_url)
                share = await _share_of_best_rate(server, twin, case, folder, connections)

                where = "`ops_port`" if has_ops_port else "one port"
                title = f"{connections:,} busy connections on `{workload}`, {where}"
                rows.append((title, f"{waits}; {share:.0%} of the best rate"))
        await polled.stop()
    return rows


async def _share_of_best_rate(server, twin, case, folder, connections):
    """Replies for each second of the clock, against those of a twin that is busy without a queue.

    Both are loaded at once on the one core, as the machine's speed drifts by more than the result.
    """
    overloaded, calm = await asyncio.gather(
        load(server, case, folder, SHARED_SECONDS, connections=connections),
        load(twin, case, folder, SHARED_SECONDS),
    )
    return (overloaded.replies / overloaded.seconds) / (calm.replies / calm.seconds)


def _stolen_seconds():
    """For how long the host has kept the server's virtual core waiting."""
    lines = Path("/proc/stat").read_text().splitlines()
    (fields,) = [line.split() for line in lines if line.startswith(f"cpu{SERVER_CORE} ")]
    return int(fields[8]) / 100


@dataclass
class Spell:
    """One spell of overload, in which a flag is added to a streamed and to a polled environment."""

    server: object
    case: cases.Case
    folder: object
    streaming: Stub
    polled: Stub

    async def run(self, connections, probed_url):
        flag = f"added-under-{connections}"
        url = f"{self.server.url}/api/frontend"
        stolen_before, began = _stolen_seconds(), time.perf_counter()

        connector = aiohttp.TCPConnector(force_close=True, limit=0)
        async with aiohttp.ClientSession(connector=connector) as session:
            watcher = Watcher(session)
            probing = asyncio.create_task(watcher.probe(probed_url))
            changed_at, *_ = await asyncio.gather(
                self._add_later(flag, number=connections),
                load(self.server, self.case, self.folder, LOAD_SECONDS, connections=connections),
                watcher.call(url, self.case.key, flag),
                watcher.call(url, POLLED_KEY, flag),
            )
            probing.cancel()
            with suppress(asyncio.CancelledError):
                await probing
        stolen = (_stolen_seconds() - stolen_before) / (time.perf_counter() - began)

        def delay(key):
            seen_at = watcher.first_seen.get(key)
            return f"{seen_at - changed_at:.2f} s" if seen_at else "more than the load lasted"

        return (
            f"probes {watcher.slowest_probe:.2f} s; a change streamed {delay(self.case.key)}, "
            f"polled {delay(POLLED_KEY)}; a new caller {watcher.slowest_call:.1f} s; "
            f"the host took {stolen:.0%} of the core"
        )

    async def _add_later(self, flag, *, number):
        await asyncio.sleep(CHANGE_AFTER_SECONDS)
        document = self.case.document
        serve_polls(self.polled, document | {"features": [*document["features"], feature(flag)]})
        self.streaming.push(updated(number, feature(flag)))
        return time.perf_counter()
