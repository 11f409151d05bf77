"""Seeded faults, and the soak."""

import asyncio
import fcntl
import json
import os
import random
import statistics
import time
from collections import Counter
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import psutil
from aiohttp import web

from tests.chaos.rig import Rig
from tests.support.redis import RedisServer
from tests.support.stub import frame
from tests.support.tools import eventually
from tests.support.vendors import VENDORS, whole_state

STATUSES = ["401", "429", "500", "503"]
UPSTREAM_FAULTS = ["reset", "stall", "cut", "garbled", *STATUSES]


async def upstream_fault(rig, kind, vendor):
    stub = rig.stubs[vendor]
    attempts = []

    def answer(seen):
        if seen.method == "GET":
            attempts.append(seen)
        if kind == "stall":
            return asyncio.sleep(3600, web.Response(status=504))
        if kind in STATUSES or seen.method == "POST":
            return web.Response(status=int(kind) if kind in STATUSES else 502)
        if "event-stream" in seen.headers.get("Accept", ""):
            whole = whole_state(vendor, stub.document)
            body = whole[: len(whole) // 2] if kind == "cut" else whole.replace(b'":', b'"\xff', 3)
            return web.Response(body=body, content_type="text/event-stream")
        whole = json.dumps(stub.document).encode()
        return web.Response(
            body=whole[: len(whole) // 2] if kind == "cut" else whole[::-1],
            headers={"ETag": '"bad"'},
        )

    def failures():
        return rig.edge.metric("edge_syncs_total", environment=vendor, result="failed")

    async def has_met_the_fault_twice():
        if kind == "reset":
            return await failures() >= failures_before + 2
        return len(attempts) >= 2

    failures_before = await failures()
    rig.trouble[vendor] = answer
    if kind == "reset":
        await stub.stop()
    elif kind != "stall":
        stub.push(frame("put", "{") if kind == "garbled" else b"event: put\ndata: {")
        stub.hang_up()
    await rig.report_usage()
    rig.publish()
    await eventually(has_met_the_fault_twice)
    del rig.trouble[vendor]
    if kind == "reset":
        await stub.start()


async def store_fault(rig, redis):
    state = rig.folder / "state"
    aside = rig.folder / "aside"
    if redis:
        redis.kill()
    else:
        with rig.paused():
            state.rename(aside)
            state.write_text("not a folder")
    failures = await rig.edge.metric("edge_backup_operations_total", result="failed")
    rig.publish()

    async def noticed():
        return await rig.edge.metric("edge_backup_operations_total", result="failed") > failures

    await eventually(noticed)
    if redis:
        await redis.start()
    else:
        with rig.paused():
            state.unlink()
            aside.rename(state)


async def kill_during_write(rig):
    """Comes back with every upstream down, so only an intact backup can make it ready."""
    state = rig.folder / "state"
    await eventually(lambda: len(list(state.glob("*.json"))) == len(VENDORS))
    backup = min(state.glob("*.json"))
    draft = backup.with_suffix(".tmp")

    pipe = await asyncio.to_thread(block_writes_to, draft)
    try:
        rig.publish()
        await eventually(lambda: has_open(rig.process, draft))
        rig.kill()
    finally:
        os.close(pipe)

    # What the kill would have left in a real file.
    whole = backup.read_bytes()
    draft.unlink()
    draft.write_bytes(whole[: len(whole) // 2])

    rig.trouble.update(dict.fromkeys(VENDORS, lambda _: web.Response(status=500)))
    await rig.launch()
    rig.trouble.clear()


def block_writes_to(draft):
    """Puts a full pipe in the draft's place, as a real write is over too soon to aim at."""
    with draft.with_suffix(".lock").open("ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        draft.unlink(missing_ok=True)
        os.mkfifo(draft)
        pipe = os.open(draft, os.O_RDWR | os.O_NONBLOCK)
        with suppress(BlockingIOError):
            while True:
                os.write(pipe, bytes(4096))
    return pipe


def has_open(process, path):
    for descriptor in Path(f"/proc/{process.pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            if descriptor.samefile(path):
                return True
    return False


@asynccontextmanager
async def loaded(folder, session, backup, pause=0.0):
    folder.mkdir()
    with Rig(folder, session, backup) as rig:
        await rig.start()
        loads = [asyncio.create_task(rig.load(vendor, pause)) for vendor in VENDORS]
        try:
            yield rig
            assert [it.exception() for it in loads if it.done()] == []
        finally:
            for load in loads:
                load.cancel()
            await rig.stop()
        assert rig.wrong[:3] == []
        assert rig.process.returncode == 0
        assert " ERROR " not in (folder / "log").read_text()


async def chaos(folder, session, faults, requests, seed=1):
    """Half the run has a folder as the store, and half Redis. Raises on the first wrong thing."""
    rng, counts = random.Random(seed), Counter()
    with RedisServer(folder) as server:
        for redis in (None, await server.start()):
            backup = {"redis_url": redis.url} if redis else {"directory": "state"}
            if redis:
                kinds = [*UPSTREAM_FAULTS, "Redis killed and wiped"]
            else:
                kinds = [*UPSTREAM_FAULTS, "failing disk", "kill -9 during a write"]
            async with loaded(folder / ("redis" if redis else "disk"), session, backup) as rig:
                await eventually(
                    lambda: rig.edge.metric(
                        "edge_backup_operations_total", operation="write", result="ok"
                    )
                )
                for number in range(faults // 2):
                    if number % len(kinds) == 0:
                        rng.shuffle(kinds)
                    kind = kinds[number % len(kinds)]
                    if kind in UPSTREAM_FAULTS:
                        await upstream_fault(rig, kind, rng.choice(VENDORS))
                    elif kind == "kill -9 during a write":
                        await kill_during_write(rig)
                    else:
                        await store_fault(rig, redis)
                    await rig.converge()
                    counts[kind] += 1
                await eventually(lambda: rig.counts["requests"] >= requests / 2, timeout=1200)
                counts["requests"] += rig.counts["requests"]
    return counts


async def soak(folder, session, seconds):
    """Gives resident megabytes after a warm-up of a quarter of the time, and at the end."""

    async def visit(vendor):
        async with rig.edge.stream("/changes", vendor) as events:
            await events.next()

    async with loaded(folder / "soak", session, {"directory": "state"}, pause=0.05) as rig:
        process = psutil.Process(rig.process.pid)
        deadline = time.monotonic() + seconds
        samples = []
        streams = 0
        while time.monotonic() < deadline:
            rig.publish()
            await rig.report_usage()
            streams += len(await asyncio.gather(*map(visit, VENDORS * 5)))
            await rig.converge()
            await asyncio.sleep(0.3)
            samples.append(process.memory_info().rss / 1e6)
    warm, end = statistics.mean(samples[len(samples) // 4 :][:10]), statistics.mean(samples[-10:])
    return {
        "warm MB": warm,
        "end MB": end,
        "changes": rig.version,
        "streams": streams,
        "requests": rig.counts["requests"],
    }
