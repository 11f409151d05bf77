"""What overrides cost a reply, and how soon an edit of their file is served."""

import asyncio
import json
import random
import time
from functools import partial

from bench import cases
from bench.measure import load, side_by_side
from bench.throughput import streamed
from tests.support.tools import PATIENCE, replace_text

OVERRIDDEN_FLAGS = 10
EDITS = 10
USERS = ["pinned-1", "pinned-2"]


def _boolean_flags(case):
    if case.vendor == "unleash":
        return [flag["name"] for flag in case.document["features"]]
    if case.vendor == "launchdarkly":
        flags = case.document["flags"].items()
        return [name for name, flag in flags if set(map(type, flag["variations"])) == {bool}]
    return [name for name, setting in case.document["f"].items() if setting["t"] == 0]


def _entries(names):
    """As many are switched on as off, and half are for some users alone."""
    kinds = [True, False, {"value": True, "users": USERS}, {"value": False, "users": USERS}]
    return {name: kinds[number % len(kinds)] for number, name in enumerate(names)}


async def _count_in_force(server, session):
    async with session.get(f"{server.url}/status") as reply:
        return (await reply.json())["environments"]["bench"]["overrides"]["in_force"]


async def overrides(session, folder, seconds):
    rows = []
    for name in ("typical", "launchdarkly", "configcat"):
        rows.append(await _cost(name, session, folder, seconds))
    for name, count in (("typical", OVERRIDDEN_FLAGS), ("large", 10 * OVERRIDDEN_FLAGS)):
        rows.append(await _delay(name, count, session, folder))
    return rows


async def _cost(name, session, folder, seconds):
    case = cases.CASES[name]()
    file = folder / "overrides.json"
    names = random.Random(1).sample(_boolean_flags(case), OVERRIDDEN_FLAGS)
    file.write_text(json.dumps(_entries(names)))

    async with (
        streamed(case, session, folder, environment={"overrides": str(file)}) as (_, server),
        streamed(case, session, folder) as (_, plain),
    ):
        assert await _count_in_force(server, session) == OVERRIDDEN_FLAGS
        runs = [partial(load, each, case, folder) for each in (server, plain)]
        ratio = await side_by_side(*runs, seconds)
    return f"{OVERRIDDEN_FLAGS} overrides on `{name}`", f"{ratio:.3f} times the cost of none"


async def _delay(name, count, session, folder):
    case = cases.CASES[name]()
    file = folder / "overrides.yaml"
    file.write_text("{}")
    rng = random.Random(1)
    entries = _entries(rng.sample(_boolean_flags(case), count))

    delays = []
    async with streamed(case, session, folder, environment={"overrides": str(file)}) as started:
        upstream, server = started
        await upstream.stop()
        for written in [entries, {}] * (EDITS // 2):
            # So that edits fall anywhere between two looks at the file.
            await asyncio.sleep(rng.uniform(0.3, 0.6))
            began = time.perf_counter()
            replace_text(file, json.dumps(written))
            async with asyncio.timeout(PATIENCE):
                while await _count_in_force(server, session) != len(written):
                    await asyncio.sleep(0.01)
            delays.append(time.perf_counter() - began)
    return (
        f"{count} overrides are set or lifted on `{name}`, with the upstream down",
        f"served after {max(delays):.2f} s, at worst of {EDITS}",
    )
