"""What the sender does when its HTTP client misbehaves, which no upstream can bring about."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace

from edge.environment.usage import AppCounts, Dropped, FlagCount, ImpactMetric, ImpactSample, Usage
from edge.metrics import USAGE, Metrics
from edge.sync.usage.sender import UsageSender
from edge.vendors.unleash.usage_queue import UnleashUsageQueue


def sender_with(fetch, max_bytes=9999):
    metrics = Metrics()
    queue = UnleashUsageQueue(
        base_url="", headers={}, environment="e", proxy={}, max_bytes=max_bytes
    )
    client = SimpleNamespace(fetch=fetch)
    return UsageSender("main", client=client, queue=queue, interval=999, metrics=metrics), metrics


def three_counts(flags=("a",)):
    return Usage([AppCounts("web", 0, {flag: FlagCount(yes=3) for flag in flags})])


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


async def test_a_stop_while_batches_are_being_made_counts_them_all():
    sender, metrics = sender_with(None, max_bytes=10**7)
    flags = [f"{number:0255}" for number in range(2000)]
    sender.add(three_counts(flags))

    flushing = asyncio.create_task(sender.flush())
    await asyncio.sleep(0)
    assert not sender._posts, "all batches were made in one step"
    flushing.cancel()

    sender.drop_unsent()
    assert metrics.values == {(USAGE, ("main", "dropped")): 6000}


def test_the_parts_of_a_report_hold_it_all_and_are_small():
    samples = [ImpactSample((), (1,))] * 99
    usage = Usage(
        counts=three_counts().counts * 501 + three_counts(map(str, range(1001))).counts,
        applications=[{}] * 501,
        impact_metrics=[ImpactMetric("m", "help", "gauge", samples)] * 11,
        refused=[Dropped(1, "cause")] * 501,
        sender="sender",
        events=[b"{}"] * 501,
    )
    parts = list(usage.in_parts())
    assert [part for part in parts if part.is_large()] == []
    assert {part.sender for part in parts if part.events} == {"sender"}
    flags = [flag for part in parts for counts in part.counts for flag in counts.by_flag]
    assert flags == ["a"] * 501 + list(map(str, range(1001)))
    for name in ("applications", "impact_metrics", "refused", "events"):
        assert [entry for part in parts for entry in getattr(part, name)] == getattr(usage, name)
