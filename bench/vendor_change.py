"""What comparing and borrowing cost, on `typical` and the same flags at LaunchDarkly."""

import asyncio
import json
import re
import sys
import time
from collections import Counter
from dataclasses import replace
from functools import partial

from bench import cases, translate, workloads
from bench.measure import load, side_by_side
from bench.shapes import costs
from bench.throughput import streamed
from tests.support.process import toml

BORROWED_FLAGS = 10
COMPARED_USERS = 100_000

# What the guide has a team set, for apps on Unleash's SDK.
AT_LAUNCHDARKLY = {
    "toggles_like_unleash": True,
    "attributes": {"seats": {"type": "number"}, "currentTime": {"clock": True}},
}


def _from_file(name, vendor, document, folder, **settings):
    file = folder / f"{name}-{vendor}.json"
    file.write_text(json.dumps(document))
    return {"name": name, "vendor": vendor, "file": str(file), **settings}


def _new_environment(case, folder):
    flags = translate.launchdarkly(case.document)
    return _from_file("new", "launchdarkly", flags, folder, **AT_LAUNCHDARKLY)


async def live_comparison(session, folder, seconds):
    case = cases.unleash("typical")
    other = _new_environment(case, folder)
    compared = {"compare_with": "new", "compare_share": 0.01}

    async with (
        streamed(case, session, folder, other=other, environment=compared) as (_, server),
        streamed(case, session, folder, other=other) as (_, plain),
    ):
        runs = [partial(load, each, case, folder) for each in (server, plain)]
        ratio = await side_by_side(*runs, seconds)
        async with session.get(f"{server.url}/metrics") as reply:
            lines = re.findall(r'edge_comparisons_total{.*result="(\w+)"} (.*)', await reply.text())

    counts = {result: float(count) for result, count in lines}
    skipped = counts["skipped"] / sum(counts.values())
    return (
        "`compare_with`: 1 % of `typical`, against the same flags at LaunchDarkly",
        f"{ratio:.3f} times as much as without; "
        f"{skipped:.0%} of {sum(counts.values()):,.0f} picked requests were skipped",
    )


async def borrowing(session, folder, seconds):
    old = cases.unleash("typical")
    case = replace(
        old, vendor="launchdarkly", document=translate.launchdarkly(old.document), token="sdk-key"
    )
    other = _from_file("old", "unleash", old.document, folder)

    rollouts = [flag["name"] for flag in old.document["features"] if _has_rollout(flag)]
    borrow = {"borrow": {"from": "old", "flags": rollouts[:BORROWED_FLAGS]}}
    assert len(rollouts) >= BORROWED_FLAGS

    def server_with(settings):
        return streamed(case, session, folder, other=other, environment=settings)

    async with (
        server_with(AT_LAUNCHDARKLY | borrow) as (_, server),
        server_with(AT_LAUNCHDARKLY) as (_, plain),
    ):
        cost, plain_cost = await costs([(server, case), (plain, case)], folder, seconds)
    return (
        f"`borrow`: {BORROWED_FLAGS} rollouts from Unleash, beside LaunchDarkly's flags",
        f"{cost / plain_cost:.2f} times as much as without",
    )


def _has_rollout(flag):
    shares = [strategy["parameters"]["rollout"] for strategy in flag["strategies"]]
    return flag["enabled"] and any(share != "100" for share in shares)


async def compare_command(session, folder, seconds):
    case = cases.unleash("typical")
    environments = [
        _from_file("old", "unleash", case.document, folder),
        _new_environment(case, folder),
    ]
    config = folder / "compare.toml"
    config.write_text(toml({"environments": environments}))

    _, users = workloads.generate("typical")
    lines = []
    for number in range(COMPARED_USERS):
        lap, position = divmod(number, len(users))
        lines.append(json.dumps(users[position]).replace(workloads.LAP, f"{lap}-"))
    file = folder / "users.jsonl"
    file.write_text("\n".join(lines))

    from_file, report = await _timed_compare(config, "--contexts", file)
    made_up, made_up_report = await _timed_compare(config)
    alike = Counter(flag["verdict"] for flag in report["flags"])["same"]
    return (
        f"`flag-edge compare` on those two sets of 350 flags, of which {350 - alike} differ",
        f"{from_file:.0f} s for {report['users']:,} users from a file; "
        f"{made_up:.0f} s with {made_up_report['users']:,} made-up ones",
    )


async def _timed_compare(config, *options):
    command = [sys.executable, "-m", "edge", "compare", "--config", config, "--json", *options]
    began = time.perf_counter()
    process = await asyncio.create_subprocess_exec(
        *command, "old", "new", stdout=asyncio.subprocess.PIPE, stderr=asyncio.subprocess.PIPE
    )
    output, errors = await process.communicate()
    assert process.returncode == 1, errors.decode()
    return time.perf_counter() - began, json.loads(output)


VENDOR_CHANGE_SCENARIOS = (live_comparison, borrowing, compare_command)
