"""What the sender does when its HTTP client misbehaves, which no upstream can bring about."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace

from edge.environment.usage import FlagCount, Usage
from edge.metrics import USAGE, Metrics
from edge.sync.usage.sender import UsageSender
from edge.vendors.unleash.usage_queue import UnleashUsageQueue


def sender_with(fetch):
    metrics = Metrics()
    queue = UnleashUsageQueue(base_url="", headers={}, environment="e", proxy={}, max_bytes=9999)
    client = SimpleNamespace(fetch=fetch)
    return UsageSender("main", client=client, queue=queue, interval=999, metrics=metrics), metrics


def three_counts():
    return Usage([FlagCount(flag="a", app="web", time=0, yes=3, no=0, variants={})])


async def test_a_post_that_outlives_the_stop_is_counted_once():
    began = asyncio.Event()

    async def swallow_cancellation(call):
        began.set()
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()

    sender, metrics = sender_with(swallow_cancellation)
    sender.add(three_counts())
    flushing = asyncio.create_task(sender.flush())
    await began.wait()
    flushing.cancel()

    posts = list(sender._posts)
    sender.drop_unsent()
    await asyncio.wait_for(asyncio.gather(*posts), 60)
    assert metrics.values == {(USAGE, ("main", "dropped")): 3}


async def test_usage_that_comes_after_the_stop_is_counted():
    sender, metrics = sender_with(None)
    sender.drop_unsent()
    sender.add(three_counts())
    assert metrics.values == {(USAGE, ("main", "dropped")): 3}


async def test_an_unexpected_error_does_not_strand_a_batch():
    errors = [RuntimeError()]

    async def fail_once(call):
        if errors:
            raise errors.pop()

    sender, metrics = sender_with(fail_once)
    sender.add(three_counts())
    await sender.flush()
    assert metrics.values == {(USAGE, ("main", "sent")): 3}
