"""When usage is posted, and how much at once. The loop's clock jumps, so each figure is exact."""

import asyncio
import math
from contextlib import asynccontextmanager

from edge.environment.usage import AppCounts, FlagCount, Usage
from edge.errors import SyncError
from edge.metrics import USAGE, Metrics
from edge.sync.usage.sender import UsageSender
from edge.tasks import cancel_and_wait
from edge.vendors.unleash.usage_queue import MAX_BATCH_BYTES, UnleashUsageQueue
from tests.support.clock import in_jumping_loop

INTERVAL = 60


class Rig:
    """A sender, and the upstream that it posts to."""

    def __init__(self):
        self.posts = []
        self.seconds_per_post = 0
        self.error_for = lambda body: None
        self.metrics = Metrics()
        queue = UnleashUsageQueue(
            base_url="", headers={}, environment="e", proxy={}, max_bytes=10**9
        )
        self.sender = UsageSender(
            "main", client=self, queue=queue, interval=INTERVAL, metrics=self.metrics
        )

    async def fetch(self, call):
        self.posts.append(call.body)
        if self.seconds_per_post == math.inf:
            await asyncio.Event().wait()
        await asyncio.sleep(self.seconds_per_post)
        if error := self.error_for(call.body):
            raise error

    def report(self, flag):
        self.sender.add(Usage([AppCounts("web", 0, {flag: FlagCount(yes=1)})]))

    def report_batches(self, count):
        for number in range(count):
            self.report(f"{number:0{MAX_BATCH_BYTES}}")

    async def report_in_each_round(self, rounds):
        for number in range(rounds):
            self.report(f"round{number}")
            await asyncio.sleep(INTERVAL)

    async def deliver_one(self):
        await self.report_in_each_round(1)
        self.posts.clear()

    def total(self, result):
        return self.metrics.values.get((USAGE, ("main", result)), 0)


@asynccontextmanager
async def running_rig():
    rig = Rig()
    task = asyncio.create_task(rig.sender.run())
    # From here on, the test acts halfway between two rounds.
    await asyncio.sleep(INTERVAL / 2)
    yield rig
    await cancel_and_wait([task])
    rig.sender.drop_unsent()


@in_jumping_loop
async def test_an_outage_makes_new_batches_ever_more_rarely(caplog):
    async with running_rig() as rig:
        rig.error_for = lambda body: SyncError("no route")
        await rig.report_in_each_round(20)
        assert len(set(rig.posts)) == len([1, 2, 4, 8, 16])
        assert "usage must wait (no route)" in caplog.text


@in_jumping_loop
async def test_a_batch_that_fails_does_not_slow_new_usage():
    async with running_rig() as rig:
        rig.error_for = lambda body: b"round0" in body and SyncError("broken", status=500)
        await rig.report_in_each_round(7)
        assert rig.total("sent") == 6


@in_jumping_loop
async def test_batches_that_were_refused_do_not_slow_new_usage():
    async with running_rig() as rig:
        rig.error_for = lambda body: SyncError("refused", status=400)
        await rig.report_in_each_round(7)
        assert rig.total("dropped") == 7


@in_jumping_loop
async def test_posts_that_hang_are_bounded():
    async with running_rig() as rig:
        rig.seconds_per_post = math.inf
        rig.report_batches(100)
        await asyncio.sleep(INTERVAL)
        assert len(rig.posts) == 3
        await asyncio.sleep(50 * INTERVAL)
        assert len(rig.posts) == 64


@in_jumping_loop
async def test_an_upstream_that_works_gets_several_posts_at_once():
    async with running_rig() as rig:
        await rig.deliver_one()
        rig.seconds_per_post = math.inf
        rig.report_batches(20)
        await asyncio.sleep(INTERVAL)
        assert len(rig.posts) == 8


@in_jumping_loop
async def test_a_stop_tries_every_batch_if_the_upstream_has_just_worked():
    async with running_rig() as rig:
        rig.error_for = lambda body: b"round0" not in body and SyncError("broken", status=500)
        await rig.deliver_one()
        rig.report_batches(40)
        await rig.sender.flush()
        # By its two later tries, the last success is too long ago, so fewer are posted.
        assert len(rig.posts) == 40 + 2 * 32


@in_jumping_loop
async def test_a_stop_tries_the_usage_that_an_outage_has_kept_in_the_queue():
    async with running_rig() as rig:
        rig.error_for = lambda body: SyncError("no route")
        await rig.report_in_each_round(10)
        await rig.sender.flush()
        assert any(b"round9" in body for body in rig.posts)


@in_jumping_loop
async def test_a_stop_waits_for_a_slow_post():
    async with running_rig() as rig:
        rig.seconds_per_post = 4
        rig.report("a")
        await rig.sender.flush()
        assert rig.total("sent") == 1


@in_jumping_loop
async def test_what_a_stop_has_dropped_is_counted_once():
    async with running_rig() as rig:
        rig.error_for = lambda body: SyncError("no route")
        await rig.report_in_each_round(1)
        rig.sender.drop_unsent()
        rig.report("late")
        assert rig.total("dropped") == 2
