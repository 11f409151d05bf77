"""Measures Flag Edge beside its peers, and prints the figures as Markdown."""

import argparse
import asyncio
import os
import shutil
import sys
import tempfile
from pathlib import Path

import aiohttp

from bench import servers
from bench.cases import CASES
from bench.throughput import compare


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


async def run(options, folder):
    async with aiohttp.ClientSession() as session:
        row("Workload", "Contender", "Replies per CPU second", "Of the ceiling", "Flag Edge is", "p99", "Memory")
        row(*["---"] * 7)
        for name in options.only or CASES:
            size, results = await compare(CASES[name](), options, session, folder)
            for contender, result in results.items():
                row(
                    f"`{name}`, {size / 1000:.1f} KB",
                    contender,
                    f"{result.rate:,.0f}",
                    f"{result.rate / results[servers.CEILING].rate:.0%}",
                    f"{results[servers.OURS].rate / result.rate:.2f}x",
                    f"{result.p99_ms:.1f} ms",
                    f"{result.megabytes:.0f} MB",
                )


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=CASES, help="run just these")
    parser.add_argument("--seconds", type=int, default=3, help="the length of each run")
    parser.add_argument("--no-unleash-proxy", action="store_true", help="leave out @unleash/proxy, which needs Node")
    options = parser.parse_args()
    if missing := [name for name in ("wrk", "taskset") if not shutil.which(name)]:
        sys.exit(f"the benchmark needs {' and '.join(missing)}")
    os.sched_setaffinity(0, {servers.LOAD_CORE})
    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(run(options, Path(folder)))


main()
