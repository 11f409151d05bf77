"""What LaunchDarkly's SDKs see in a run: over FDv2, in daemon mode, and of a big segment."""

import asyncio
import json
from contextlib import suppress
from functools import partial

import aiohttp
import redis

from tests.chaos.callers import cancel
from tests.chaos.flags import MEMBERS_FLAG, NAMES, ON_AND_OFF_MEMBER, member_of
from tests.chaos.report import Verdict
from tests.chaos.settings import MOBILE_KEY, SERVER_KEY
from tests.chaos.stores import SDK_PREFIX
from tests.support.launchdarkly import encoded
from tests.support.streams import Events

PAUSE = 0.05


def _context(key):
    return encoded({"kind": "user", "key": key})


class Fdv2Stream:
    """Follows a stream through the balancer, and comes back with its basis when that ends."""

    def __init__(self, rig, path, key):
        self.objects = {}
        self._rig = rig
        self._path = path
        self._key = key
        self._basis = ""

    def value(self, name):
        held = self.objects.get(name, {})
        return held["variations"][1] if "variations" in held else held.get("value")

    async def run(self):
        async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout()) as session:
            while True:
                with suppress(aiohttp.ClientError, OSError):
                    await self._follow(session)
                await asyncio.sleep(PAUSE)

    async def _follow(self, session):
        url = f"http://127.0.0.1:{self._rig.balancer.port}{self._path}?basis={self._basis}"
        oldest_version = self._rig.settled_version
        async with session.get(url, headers={"Authorization": self._key}) as response:
            if response.status != 200:
                return

            events = Events(response)
            while event := await events.next():
                name, data = event
                if name == "server-intent":
                    is_full = data["payloads"][0]["intentCode"] == "xfer-full"
                    arriving = {} if is_full else dict(self.objects)
                elif name == "put-object":
                    arriving[data["key"]] = data["object"]
                elif name == "delete-object":
                    del arriving[data["key"]]
                else:
                    self.objects, self._basis = arriving, data["state"]
                    self._check(oldest_version)

    def _check(self, oldest_version):
        self._rig.report.counts["FDv2 transfers"] += 1
        values = {self.value(name) for name in NAMES}
        allowed = [{f"v{version}"} for version in range(oldest_version, self._rig.version + 1)]
        if values not in allowed:
            self._rig.report.fail(Verdict.FDV2, f"after a transfer, {self._key} has {values}")


class LaunchDarklySdks:
    def __init__(self, rig):
        self._rig = rig
        self._report = rig.report
        self._has_redis = rig.store.sdk_redis_prefix is not None
        self._server = Fdv2Stream(rig, "/sdk/stream", SERVER_KEY)
        self._mobile = Fdv2Stream(
            rig, f"/sdk/stream/eval/{_context(ON_AND_OFF_MEMBER)}", MOBILE_KEY
        )
        self._tasks = []

    def start(self):
        jobs = [self._server.run(), self._mobile.run()]
        if self._has_redis:
            jobs.append(self._watch_stored_version())
        self._tasks = [asyncio.create_task(job) for job in jobs]

    async def stop(self):
        await cancel(*self._tasks)

    async def until_current(self):
        version = self._rig.version
        expect = self._report.expect

        async def streamed(name):
            return self._server.value(name), self._mobile.value(name)

        await expect(Verdict.FDV2, "the streams", partial(streamed, NAMES[0]), (f"v{version}",) * 2)
        if not self._has_redis:
            return

        what = "the version in Redis"
        await expect(
            Verdict.DAEMON, what, partial(asyncio.to_thread, self._stored_version), version
        )
        for key, value in [(member_of(version), True), (member_of(version - 1), False)]:
            probe = partial(self._member_results, key, lambda result: result["value"])
            await expect(Verdict.BIG_SEGMENTS, f"the result for {key}", probe, {value})

        what = f"the streamed result for {ON_AND_OFF_MEMBER}"
        await expect(
            Verdict.BIG_SEGMENTS, what, partial(streamed, MEMBERS_FLAG), (True, bool(version % 2))
        )

    async def expect_store_error(self):
        probe = partial(
            self._member_results, "new", lambda result: result["reason"]["bigSegmentsStatus"]
        )
        await self._report.expect(Verdict.BIG_SEGMENTS, "the status", probe, {"STORE_ERROR"})

    async def _member_results(self, key, part_of):
        """From all the processes there are."""
        path = f"/msdk/evalx/contexts/{_context(key)}?withReasons=true"
        parts = set()
        for instance in self._rig.instances:
            replies = await instance.ask_each(path, MOBILE_KEY)
            parts.update(part_of(json.loads(reply.body)[MEMBERS_FLAG]) for reply in replies)
        return parts

    async def _watch_stored_version(self):
        """Only a wipe may take it back, as the replica that then fills it may be the older one."""
        highest = {}
        while True:
            wipes = self._rig.store.wipes
            version = await asyncio.to_thread(self._stored_version)
            if version is not None and wipes == self._rig.store.wipes:
                self._report.counts["readings in daemon mode"] += 1
                if version < highest.get(wipes, 0):
                    self._report.fail(Verdict.DAEMON, f"it went from {highest[wipes]} to {version}")
                highest[wipes] = version
            await asyncio.sleep(PAUSE)

    def _stored_version(self):
        try:
            with self._rig.store.server.client() as client:
                texts = client.hmget(f"{SDK_PREFIX}:features", NAMES)
        except redis.RedisError:
            return None

        versions = {json.loads(text)["version"] if text else None for text in texts}
        if len(versions) > 1:
            self._report.fail(Verdict.DAEMON, f"Redis has a mix of the versions {versions}")
        return versions.pop()
