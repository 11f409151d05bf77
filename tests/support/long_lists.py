"""A segment that lists very many ids, on each vendor, and a process that has to take it."""

import resource
import signal
from contextlib import asynccontextmanager
from functools import partial

import orjson
from aiohttp import web

from tests.support import configcat, launchdarkly, unleash
from tests.support.process import Instance, serving
from tests.support.tools import eventually
from tests.support.vendors import upstream

SEGMENT = "customers"
CHART_MEMORY = 512 * 2**20


def id_of(number):
    return f"user-{number:07}"


def with_segment(vendor, ids, *, version=1, users=("listed",)):
    """Flags that are on for the ids in one segment. `users` are their names."""
    if vendor == "unleash":
        constraint = unleash.constraint("userId", "IN", ids)
        segment = {"id": 1, "name": SEGMENT, "constraints": [constraint]}
        features = [unleash.feature(name, unleash.when(segments=[1])) for name in users]
        return unleash.document(*features, segments=[segment])

    if vendor == "launchdarkly":
        segment = launchdarkly.segment(SEGMENT, version, included=ids)
        flags = [launchdarkly.flag(name, launchdarkly.in_segment(SEGMENT)) for name in users]
        return launchdarkly.state(*flags, segments=[segment])

    segment = {"n": SEGMENT, "r": [configcat.user("Identifier", 0, ids)["u"]]}
    setting = configcat.setting(False, configcat.rule(True, {"s": {"s": 0, "c": 0}}))
    return configcat.config([segment], **dict.fromkeys(users, setting))


def with_ids(vendor, count, **options):
    """The segment has the first `count` ids, and that is its version too."""
    return with_segment(vendor, list(map(id_of, range(count))), version=count, **options)


def serve_polls(stub, document):
    """It is written once, where the stub would write and compress it for each poll."""
    body = orjson.dumps(document)
    etag = f'"{hash(body)}"'

    def answer(seen):
        if seen.method != "GET" or "text/event-stream" in seen.headers.get("Accept", ""):
            return None
        if seen.headers.get("If-None-Match") == etag:
            return web.Response(status=304)
        return web.Response(body=body, headers={"ETag": etag})

    stub.override = answer


class CappedProcess:
    """Flag Edge with a backup, under `ulimit -v`. Each step says what became of the flags."""

    def __init__(self, vendor, stub, session, folder, *, limit=CHART_MEMORY):
        self._vendor = vendor
        self._stub = stub
        self._limit = limit
        self._last_applied = 1
        self._edge = Instance(session, folder, server={})
        self._backups = folder / f"backups-{self._edge.port}"
        self._edge.write_config(
            upstream(vendor, stub, sync="poll", poll_interval=0.2),
            backup={"directory": str(self._backups)},
            limits={"document_bytes": 2**30},
        )

    async def grow_and_restart(self, count):
        """Gives "applied" or "refused" for the list, for one more id, and for that after a restart.

        A fourth is for the last list that was applied, as a restart in an outage finds it.
        It fails if the process ends by a signal, logs an error, or loses the flags that it had.
        """
        serve_polls(self._stub, with_ids(self._vendor, 1))
        async with self._running():
            await self._edge.ready()
            outcomes = [await self._update_to(count), await self._update_to(count + 1)]
        async with self._running():
            outcomes.append(await self._outcome(count + 1, failures=0))

        self._stub.fail_with(503)
        async with self._running():
            await eventually(self._has_tried_backup)
            is_restored = await self._is_listed(self._last_applied - 1)
        return [*outcomes, "applied" if is_restored else "refused"]

    @asynccontextmanager
    async def _running(self):
        edge = self._edge
        edge.log_file.write_text("")
        cap = partial(resource.setrlimit, resource.RLIMIT_AS, (self._limit, self._limit))
        with serving(edge.log_file, "serve", "--config", edge.config, preexec_fn=cap) as process:
            edge.process = process
            try:
                await eventually(lambda: edge.code("/health"))
                yield
            finally:
                process.send_signal(signal.SIGINT)
                await eventually(lambda: process.poll() is not None)
                assert process.returncode == 0, f"it ended with {process.returncode}:\n{edge.log}"
        assert " ERROR " not in edge.log, edge.log

    async def _update_to(self, count):
        failures = await self._failures()
        serve_polls(self._stub, with_ids(self._vendor, count))
        # A failure that is already under way is the earlier list's.
        is_failing = bool(await self._edge.error())
        outcome = await self._outcome(count, failures=failures + is_failing)
        assert await self._is_listed(0), "the flags in use were lost"
        return outcome

    async def _outcome(self, count, *, failures):
        async def is_settled():
            return await self._is_listed(count - 1) or await self._failures() > failures

        await eventually(is_settled)
        if await self._is_listed(count - 1):
            self._last_applied = count
            return "applied"
        assert "not enough memory" in await self._edge.error()
        return "refused"

    async def _failures(self):
        return await self._edge.metric("edge_syncs_total", result="failed")

    async def _has_tried_backup(self):
        return await self._edge.code("/ready") == 200 or "backup was not used" in self._edge.log

    async def _is_listed(self, number):
        return await self._edge.enabled(f"userId={id_of(number)}") == ["listed"]
