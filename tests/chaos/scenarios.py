"""Seeded faults, and the soak."""

import asyncio
import json
import random
import shutil
import statistics
import time
from collections import Counter
from contextlib import asynccontextmanager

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

    def answer(seen):
        if kind == "stall":
            return asyncio.sleep(30, web.Response(status=504))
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

    rig.trouble[vendor] = answer
    if kind == "reset":
        await stub.stop()
    elif kind != "stall":
        stub.push(frame("put", "{") if kind == "garbled" else b"event: put\ndata: {")
        stub.hang_up()
    await rig.report_usage()
    rig.publish()
    await asyncio.sleep(0.7 if kind == "stall" else 0.2)
    del rig.trouble[vendor]
    if kind == "reset":
        await stub.start()


async def store_fault(rig, redis):
    state = rig.folder / "state"
    if redis:
        redis.kill()
    else:
        state.rename(aside := rig.folder / "aside")
        state.write_text("not a folder")
    failures = await rig.edge.metric("edge_backup_operations_total", result="failed")
    rig.publish()

    async def noticed():
        return await rig.edge.metric("edge_backup_operations_total", result="failed") > failures

    await eventually(noticed, timeout=30)
    if redis:
        await redis.start()
    else:
        state.unlink()
        shutil.copytree(aside, state, dirs_exist_ok=True)
        shutil.rmtree(aside)


async def kill_during_write(rig):
    """Comes back with every upstream down, so only an intact backup can make it ready."""
    state = rig.folder / "state"
    await eventually(lambda: len(list(state.glob("*.json"))) == len(VENDORS))
    for leftover in state.glob("*.tmp"):
        leftover.unlink(missing_ok=True)

    def strike():
        deadline = time.monotonic() + 3
        while not any(state.glob("*.tmp")) and time.monotonic() < deadline:
            time.sleep(0.0001)
        rig.kill()

    rig.publish()
    await asyncio.to_thread(strike)
    caught = any(state.glob("*.tmp"))
    rig.trouble.update(dict.fromkeys(VENDORS, lambda _: web.Response(status=500)))
    await rig.launch()
    rig.trouble.clear()
    return "kill -9 during a write" if caught else "kill -9 beside a write"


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
    """Half the run with a folder as the store, and half with Redis. Raises on the first wrong thing."""
    rng, tally = random.Random(seed), Counter()
    with RedisServer(folder) as server:
        for redis in (None, await server.start()):
            backup = {"redis_url": redis.url} if redis else {"directory": "state"}
            kinds = [
                *UPSTREAM_FAULTS,
                *(["Redis killed and wiped"] if redis else ["failing disk", "kill"]),
            ]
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
                    else:
                        kind = (
                            await (
                                kill_during_write(rig)
                                if kind == "kill"
                                else store_fault(rig, redis)
                            )
                            or kind
                        )
                    await rig.converge()
                    tally[kind] += 1
                await eventually(lambda: rig.counts["requests"] >= requests / 2, timeout=1200)
                tally["requests"] += rig.counts["requests"]
    return tally


async def soak(folder, session, seconds):
    """Gives resident megabytes after a warm-up of a quarter of the time, and at the end."""

    async def visit(vendor):
        async with rig.edge.stream("/changes", vendor) as events:
            await events.next(timeout=30)

    async with loaded(folder / "soak", session, {"directory": "state"}, pause=0.05) as rig:
        process, samples, deadline, streams = (
            psutil.Process(rig.process.pid),
            [],
            time.monotonic() + seconds,
            0,
        )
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
