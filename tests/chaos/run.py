"""A chaos run: one fault after another, first with folders as the backup store, then Redis."""

import random
import time
from contextlib import asynccontextmanager, suppress

from tests.chaos.report import CheckFailedError
from tests.chaos.rig import running_rig
from tests.chaos.schedule import KINDS, schedule
from tests.chaos.stores import DiskStore, RedisStore
from tests.support.redis import RedisServer
from tests.support.small_disk import small_disk


async def chaos(folder, report, *, faults, requests, seed=1, kinds=KINDS):
    """Fills the report in. It stops after the first fault in which something is found."""
    rng = random.Random(seed)
    stores = {"disk": _disk_store, "redis": _redis_store}

    with suppress(CheckFailedError):
        for name, planned in schedule(faults, rng, kinds).items():
            if not planned:
                continue
            async with (
                stores[name](folder, report) as store,
                running_rig(folder / name, store, report, rng) as rig,
            ):
                for kind in planned:
                    await _inject(rig, kind)
                await _serve_until(rig, requests * report.faults.total() / faults)
        report.is_complete = True


async def _inject(rig, kind):
    report = rig.report
    report.fault = kind.name
    report.faults[kind.name] += 1

    began_at = time.monotonic()
    await kind.inject(rig)
    await rig.settle()
    report.seconds[kind.name] += time.monotonic() - began_at


async def _serve_until(rig, requests):
    rig.report.fault = "the time after the faults"
    while rig.report.counts["requests"] < requests:
        rig.publish()
        await rig.callers.until_each_has_called()
        await rig.settle()


@asynccontextmanager
async def _disk_store(folder, report):
    root = folder / "volume"
    root.mkdir()
    # Each rotated token leaves a backup behind, with its timeline.
    with small_disk(root, megabytes=160) as small_root:
        if small_root:
            report.notes["the full disk"] = "a tmpfs, in a mount namespace of the run's own"
        else:
            report.notes["the full disk"] = "/dev/full behind each draft, as no tmpfs was allowed"
        yield DiskStore(small_root or root, is_small=small_root is not None)


@asynccontextmanager
async def _redis_store(folder, report):
    with RedisServer(folder) as server:
        yield RedisStore(await server.start())
