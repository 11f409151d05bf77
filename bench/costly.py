"""How long the costliest requests that the default limits admit hold up an ordinary one."""

import asyncio
import statistics
import time

import orjson

from bench import cases, servers
from bench.throughput import stage
from edge.config.model import Limits
from tests.support import launchdarkly
from tests.support.unleash import report

PATTERN_FLAGS = 20
REPEATS = 5
JSON = {"Content-Type": "application/json"}


def costly_requests(key):
    """By name: a method, a path, and a body that is just below its limit."""
    limits = Limits()
    room = limits.context_bytes - 200
    values = {
        "a list of texts": ["x"] * (room // 4),
        "a list of numbers": [1.5] * (room // 4),
        "a list of lists": [[]] * (room // 3),
        "one long text": "x" * room,
        "many members": {f"{number:x}": 0 for number in range(room // 9)},
    }

    requests = {}
    for name, value in values.items():
        context = {"kind": "user", "key": "u", "groups": value}
        requests[f"{name}, LaunchDarkly"] = ("REPORT", f"/sdk/evalx/{key}/context", context)
        context = {"context": {"targetingKey": "u", "groups": value}}
        requests[f"{name}, OFREP"] = ("POST", "/ofrep/v1/evaluate/flags", context)

    requests["a list of texts, ConfigCat"] = (
        "POST",
        f"/api/{key}/eval-all",
        {"user": {"Identifier": "u", "groups": values["a list of texts"]}},
    )
    requests["many members, Unleash"] = (
        "POST",
        "/api/frontend",
        {"context": {"properties": values["many members"]}},
    )

    room = limits.usage_bytes - 200
    event = {"kind": "custom", "key": "an-event-with-a-name"}
    requests["events"] = ("POST", f"/events/bulk/{key}", [event] * (room // 48))
    requests["a million tiny events"] = ("POST", f"/events/bulk/{key}", [{"kind": "x"}] * 10**6)
    counts = {f"flag-{number:010}": (1, 1) for number in range(room // 49)}
    requests["flag counts"] = ("POST", "/api/frontend/client/metrics", report(counts))
    return requests


async def slowest_beside(costly, ask):
    """The seconds that the slowest ordinary request takes while the costly one is under way."""
    slowest = 0
    costly = asyncio.ensure_future(costly)
    while not costly.done():
        began = time.perf_counter()
        await ask()
        slowest = max(slowest, time.perf_counter() - began)
    await costly
    return slowest


async def costly_request(session, folder, seconds):
    case = cases.launchdarkly()
    for number in range(PATTERN_FLAGS):
        clause = launchdarkly.clause("groups", "matches", f"^team-{number}-[a-z]+$")
        case.document["flags"][f"pattern-{number}"] = launchdarkly.flag(f"pattern-{number}", clause)

    held_up = {}
    async with stage(case, session, folder) as (upstream, start):
        server = await start(servers.flag_edge, upstream=upstream.url, folder=folder)

        async def send(method, path, body):
            headers = JSON | {"Authorization": case.key}
            url = server.url + path
            async with session.request(method, url, data=body, headers=headers) as reply:
                assert reply.ok, await reply.text()
                await reply.read()

        async def ask():
            await server.ask(session, case, case.requests[0])

        for name, (method, path, body) in costly_requests(case.key).items():
            body = orjson.dumps(body)
            tries = [await slowest_beside(send(method, path, body), ask) for _ in range(REPEATS)]
            held_up[name] = statistics.median(tries) * 1000

    worst = max(held_up, key=held_up.get)
    return (
        f"An ordinary request beside each of {len(held_up)} costly ones",
        f"it took at most {held_up[worst]:.0f} ms, beside {worst} (median of {REPEATS})",
    )
