"""How an update's time and memory grow with the data, and what happens where memory ends."""

import asyncio
import statistics
import time
from collections import Counter
from dataclasses import replace

import aiohttp

from bench import cases, servers
from bench.throughput import stage
from tests.support.long_lists import CappedProcess, id_of, serve_polls, with_ids
from tests.support.process import peak_megabytes, reset_peak
from tests.support.stub import Stub
from tests.support.vendors import VENDORS

UPDATES = 5
LIST_LENGTHS = (100_000, 1_000_000)
SWEPT_LENGTHS = [
    *(10_000, 30_000, 100_000, 300_000, 500_000, 700_000),
    *(1_000_000, 1_300_000, 1_600_000, 2_000_000, 3_000_000, 5_000_000),
]
# An update is over once the server has used next to no CPU time for this long.
QUIET_SECONDS = 0.5


async def update_growth(session, folder, seconds):
    rows = []
    costs = []
    for workload in ("typical", "large"):
        case = cases.unleash(workload)
        versions = (_with_every_flag_edited(case.document, number) for number in range(UPDATES))
        costs.append(await _cost_of_updates(case, versions, session, folder))
    rows.append(("An update of every flag: 350, and 3,500", _in_words(*costs)))

    for vendor in VENDORS:
        costs = []
        for length in LIST_LENGTHS:
            request = ("GET", f"/api/frontend?userId={id_of(0)}", "")
            case = replace(
                cases.unleash("small"),
                vendor=vendor,
                document=with_ids(vendor, length),
                requests=[request],
            )
            versions = (with_ids(vendor, length + 1 + number) for number in range(UPDATES))
            costs.append(await _cost_of_updates(case, versions, session, folder))
        rows.append((f"One more id among 100,000, and 1,000,000: {vendor}", _in_words(*costs)))
    return rows


def _with_every_flag_edited(document, number):
    features = [flag | {"description": f"edit {number}"} for flag in document["features"]]
    return document | {"features": features}


async def _cost_of_updates(case, versions, session, folder):
    """The median CPU seconds of an update and its backup, and the most that one raised the peak."""
    async with stage(case, session, folder) as (upstream, start):
        serve_polls(upstream, case.document)
        server = await start(
            servers.flag_edge,
            upstream=upstream.url,
            folder=folder,
            environment={"sync": "poll", "poll_interval": 0.25, "validate_tokens": False},
            backup={"directory": str(folder / "backups")},
        )
        await _until_quiet(server)

        seconds = []
        megabytes = []
        for document in versions:
            resident = reset_peak(server.process.pid)
            serve_polls(upstream, document)
            before = server.cpu_seconds()
            await _until_quiet(server)
            seconds.append(server.cpu_seconds() - before)
            megabytes.append(peak_megabytes(server.process.pid) - resident)

        async with session.get(f"{server.url}/metrics") as reply:
            assert f'result="updated"}} {UPDATES + 1}.0' in await reply.text()
    return statistics.median(seconds), max(megabytes)


async def _until_quiet(server):
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline:
        before = server.cpu_seconds()
        await asyncio.sleep(QUIET_SECONDS)
        if server.cpu_seconds() - before < 0.025:
            return


def _in_words(usual, tenfold):
    (seconds, megabytes), (more_seconds, more_megabytes) = usual, tenfold
    return (
        f"{seconds:.2f} and {more_seconds:.2f} s ({more_seconds / seconds:.1f} times); "
        f"{megabytes:.1f} and {more_megabytes:.1f} MB more ({more_megabytes / megabytes:.1f} times)"
    )


async def capped_sweep(_session, folder, seconds):
    """It fails if a process ends by a signal."""
    rows = []
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(force_close=True)) as session:
        for vendor in VENDORS:
            outcomes = {}
            for length in SWEPT_LENGTHS:
                stub = await Stub().start()
                process = CappedProcess(vendor, stub, session, folder)
                outcomes[length] = await process.grow_and_restart(length)
                await stub.stop()

            taken = max(length for length, steps in outcomes.items() if steps[0] == "applied")
            edited = max(length for length, steps in outcomes.items() if "refused" not in steps)
            restores = Counter(steps[-1] for steps in outcomes.values())
            result = (
                f"no signal; taken up to {taken:,} ids, and edited up to {edited:,}; "
                f"{restores['applied']} of {len(outcomes)} backups restored"
            )
            rows.append((f"10,000 to 5,000,000 ids under `ulimit -v` of 512 MiB: {vendor}", result))
    return rows
