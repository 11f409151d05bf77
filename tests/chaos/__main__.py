"""The long runs behind `make chaos` and `make soak`."""

import argparse
import sys
import tempfile
from pathlib import Path

import aiohttp
import uvloop

from tests.chaos.scenarios import chaos, soak


async def run(options, folder):
    async with aiohttp.ClientSession() as session:
        if not options.soak:
            print(
                dict(await chaos(folder, session, options.faults, options.requests, options.seed))
            )
            return
        print(result := await soak(folder, session, options.soak))
        if result["end MB"] >= result["warm MB"] * 1.05:
            sys.exit("memory grew by 5 % or more")


parser = argparse.ArgumentParser(description=__doc__)
for name, default in {"faults": 20, "requests": 0, "seed": 1, "soak": 0}.items():
    parser.add_argument(f"--{name}", type=int, default=default)
with tempfile.TemporaryDirectory() as temporary:
    uvloop.run(run(parser.parse_args(), Path(temporary)))
