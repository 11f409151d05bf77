"""The soak: no faults, but changing flags, new contexts and new streams, for a long time."""

import asyncio
import random
import statistics
import time
from contextlib import suppress

import aiohttp

from tests.chaos.report import CheckFailedError, Verdict
from tests.chaos.rig import running_rig
from tests.chaos.stores import DiskStore
from tests.support.fixtures import Caller
from tests.support.vendors import VENDORS

ALLOWED_GROWTH = 1.05


async def soak(folder, report, seconds):
    """Compares each replica's memory after a quarter of the time with that at the end."""
    store = DiskStore(folder, is_small=False)
    with suppress(CheckFailedError):
        async with running_rig(folder / "soak", store, report, random.Random(1)) as rig:
            report.fault = "the soak"
            samples = await _sample_memory(rig, seconds)

        for name, megabytes in samples.items():
            warm = statistics.mean(megabytes[len(megabytes) // 4 :][:10])
            end = statistics.mean(megabytes[-10:])
            report.notes[f"memory of {name}"] = f"{warm:.1f} MB when warm, {end:.1f} MB at the end"
            if end >= warm * ALLOWED_GROWTH:
                report.fail(Verdict.PROCESSES, f"the memory of {name} grew by 5 % or more")
        report.is_complete = True


async def _sample_memory(rig, seconds):
    samples = {instance.name: [] for instance in rig.instances}
    deadline = time.monotonic() + seconds

    async with aiohttp.ClientSession() as session:
        caller = Caller(session, f"http://127.0.0.1:{rig.balancer.port}")

        async def visit(vendor):
            async with caller.stream("/changes", rig.callers.keys[vendor]) as events:
                await events.next()
            rig.report.counts["streams"] += 1

        while time.monotonic() < deadline:
            rig.publish()
            rig.report.counts["changes"] += 1
            await asyncio.gather(*map(visit, VENDORS * 5))
            await rig.settle()
            await asyncio.sleep(0.3)
            for instance in rig.instances:
                samples[instance.name].append(instance.resident_bytes() / 1e6)
    return samples
