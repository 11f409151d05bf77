"""Each contender on the same flags and contexts."""

import json
import statistics
import sys
from contextlib import AsyncExitStack
from functools import partial

from bench import servers
from bench.measure import alternate, load
from tests.support.stub import Stub

COMPARED_REQUESTS = 50


async def compare(case, options, session, folder):
    """Gives the mean reply size, and a Result for each contender."""
    async with AsyncExitStack() as stack:
        upstream = await Stub(case.document).start()
        stack.push_async_callback(upstream.stop)

        async def start(describe, **more):
            return await stack.enter_async_context(
                servers.started(partial(describe, case, **more), case, session, folder)
            )

        ours = await start(servers.flag_edge, upstream=upstream.url, folder=folder)
        peers = []
        if case.route == "/api/frontend" and not options.no_unleash_proxy:
            peers.append(await start(servers.unleash_proxy, upstream=upstream.url))
        size = await _agreed_size(case, ours, peers, session)
        contenders = [await start(servers.ceiling, size=size), ours, *peers]
        runs = {it.launch.name: partial(load, it, case, folder) for it in contenders}
        return size, await alternate(runs, options.seconds)


async def _agreed_size(case, ours, peers, session):
    sizes = []
    for request in case.requests[:COMPARED_REQUESTS]:
        body, _ = await ours.ask(session, case, request)
        sizes.append(len(body))
        expected = case.answers(json.loads(body))
        for peer in peers:
            theirs = case.answers(json.loads((await peer.ask(session, case, request))[0]))
            for flag in expected.keys() | theirs.keys():
                if expected.get(flag) != theirs.get(flag):
                    sys.exit(
                        f"{peer.launch.name} gives {theirs.get(flag)} for {flag}, not {expected.get(flag)}: {request}"
                    )
    return round(statistics.mean(sizes))
