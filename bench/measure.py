"""Load from wrk, and what it cost the server."""

import asyncio
import itertools
import math
import re
import statistics
import sys
from dataclasses import dataclass
from pathlib import Path

from bench.servers import LOAD_CORE, headers_for

CONNECTIONS = 32
ROUNDS = 7
_laps = itertools.count(0, 100)


@dataclass
class Result:
    rate: float
    """Replies per second of the server's CPU time."""
    p99_ms: float
    max_ms: float
    megabytes: float
    replies: int
    seconds: float
    """By the clock."""


async def load(server, case, folder, seconds, headers=None, connections=CONNECTIONS):
    script = folder / f"{server.port}.requests"
    lines = []
    keys = itertools.cycle([case.key, *case.more_keys])
    user_tokens = itertools.cycle(case.user_tokens or [""])
    for request in case.requests:
        line = "\t".join([*request, next(keys)]).replace(*server.launch.paths, 1)
        lines.append(f"{next(user_tokens)}\t{line}\n")
    script.write_text("".join(lines))

    sent = [f"{name}: {value}" for name, value in (headers_for(case) | (headers or {})).items()]
    command = [
        "taskset",
        "-c",
        LOAD_CORE,
        "wrk",
        "-t1",
        f"-c{connections}",
        f"-d{seconds}s",
        "--timeout",
        "30s",
    ]
    command += [
        "-s",
        Path(__file__).with_name("load.lua"),
        server.url,
        "--",
        script,
        next(_laps),
        *sent,
    ]
    before = server.cpu_seconds()
    wrk = await asyncio.create_subprocess_exec(*map(str, command), stdout=asyncio.subprocess.PIPE)
    output = (await wrk.communicate())[0].decode()
    spent = server.cpu_seconds() - before
    replies, errors, p99, longest, duration = map(int, re.search(r"RESULT (.*)", output)[1].split())
    if errors:
        sys.exit(f"{server.launch.name} failed requests:\n{output}")
    await _until_idle(server)
    return Result(
        rate=replies / spent,
        p99_ms=p99 / 1000,
        max_ms=longest / 1000,
        megabytes=server.megabytes(),
        replies=replies,
        seconds=duration / 1e6,
    )


async def _until_idle(server):
    """A slow server is still working off its queue, on the core that the next one needs."""
    for _ in range(100):
        before = server.cpu_seconds()
        await asyncio.sleep(0.05)
        if server.cpu_seconds() - before < 0.015:
            return


async def alternate(runs, seconds):
    """Warms up, takes turns, and gives medians. `runs` maps names to functions of the duration."""
    for run in runs.values():
        await run(1)
    rounds = [{name: await run(seconds) for name, run in runs.items()} for _ in range(ROUNDS)]
    medians = {name: _median_of([turn[name] for turn in rounds]) for name in runs}

    # A shared machine's speed drifts, so each rate is compared with the first in its own round.
    first = next(iter(runs))
    for name, result in medians.items():
        ratios = [turn[name].rate / turn[first].rate for turn in rounds]
        result.rate = statistics.median(ratios) * medians[first].rate
    return medians


def _median_of(results):
    columns = zip(*(vars(result).values() for result in results), strict=True)
    return Result(*map(statistics.median, columns))


async def side_by_side(first, second, seconds):
    """The ratio of two runs' costs, when both are loaded at once on the same core.

    Whatever slows the machine then slows both, so this can show a difference of a percent or two.
    The one that starts first can come out dearer, so each round is run in both orders.
    """

    async def cost_ratio(one, other):
        one_result, other_result = await asyncio.gather(one(seconds), other(seconds))
        return other_result.rate / one_result.rate

    await cost_ratio(first, second)
    ratios = []
    for _ in range(ROUNDS):
        in_order = await cost_ratio(first, second)
        reversed_order = await cost_ratio(second, first)
        ratios.append(math.sqrt(in_order / reversed_order))
    return statistics.median(ratios)
