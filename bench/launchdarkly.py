"""How fast LaunchDarkly's real SDKs follow, and what a big segment of a million members costs."""

import asyncio
import time
from contextlib import asynccontextmanager
from dataclasses import replace
from functools import partial

from bench import cases, servers
from bench.costly import slowest_beside
from bench.measure import alternate, load
from bench.throughput import stage, streamed
from tests.support.launchdarkly import (
    big_segment,
    clause,
    delete,
    encoded,
    flag,
    in_segment,
    patch,
    segment,
    state,
)
from tests.support.launchdarkly_sdks import FDV2_SERVER_SDKS, node_sdk
from tests.support.redis import RedisServer
from tests.support.tools import becomes, eventually

MEMBERS = 1_000_000
MEMBERS_PER_PATCH = 10_000
PREFIX = "bench"


def _with_items(case, *flags, segments=()):
    document = {
        "flags": case.document["flags"] | {item["key"]: item for item in flags},
        "segments": case.document["segments"] | {item["key"]: item for item in segments},
    }
    return replace(case, document=document)


@asynccontextmanager
async def _on_redis(case, session, folder):
    """Gives the upstream, Flag Edge and Redis. Redis shares the load's core."""
    with RedisServer(folder) as redis:
        await redis.start()
        async with stage(case, session, folder) as (upstream, start):
            server = await start(
                servers.flag_edge,
                upstream=upstream.url,
                folder=folder,
                environment={"sdk_redis_prefix": PREFIX, "backend_keys": ["server"]},
                backup={"redis_url": redis.url},
            )
            yield upstream, server, redis


async def _seconds_until(probe, expected):
    began = time.perf_counter()
    await becomes(probe, expected)
    return time.perf_counter() - began


async def _value(sdk, name, user="u1"):
    return (await sdk.values(user)).get(name)


async def _slowest_change(upstream, sdk):
    """Of a flag's change, a segment's, and a deletion."""
    await becomes(partial(_value, sdk, "probe"), False)
    # Some SDKs start from a poll, and open their stream a moment later.
    await asyncio.sleep(1)

    delays = []
    for frame, value in [
        (patch(segment("probed", 2, included=["u1"]), "segments"), True),
        (patch(flag("probe", value="new", version=2)), "new"),
        (delete("probe", 3), None),
    ]:
        upstream.push(frame)
        delays.append(await _seconds_until(partial(_value, sdk, "probe"), value))
    return max(delays)


def _probed_case():
    probe = flag("probe", in_segment("probed"))
    return _with_items(cases.launchdarkly(), probe, segments=[segment("probed")])


async def fdv2_sdks(session, folder, seconds):
    delays = []
    for name, open_sdk in FDV2_SERVER_SDKS.items():
        async with (
            _on_redis(_probed_case(), session, folder) as (upstream, server, _),
            open_sdk(server.url) as sdk,
        ):
            delays.append(f"{name} {await _slowest_change(upstream, sdk):.2f} s")
    return "FDv2: the slowest of a flag's change, a segment's and a deletion", ", ".join(delays)


async def daemon_mode(session, folder, seconds):
    async with (
        _on_redis(_probed_case(), session, folder) as (upstream, _, redis),
        node_sdk("daemon", redis.port, PREFIX) as sdk,
    ):
        change = await _slowest_change(upstream, sdk)
        redis.run("FLUSHALL")
        refill = await _seconds_until(lambda: redis.run("EXISTS", f"{PREFIX}:features"), 1)
    return (
        "Daemon mode: the same, as Node's SDK reads Redis",
        f"{change:.2f} s; filled again {refill:.2f} s after a wipe",
    )


async def _in_browser(session, server, case, user):
    path = f"/sdk/evalx/{case.key}/contexts/{encoded({'kind': 'user', 'key': user})}"
    async with session.get(f"{server.url}{path}?withReasons=true") as reply:
        result = (await reply.json())["probe"]
    return result["value"], result["reason"]["bigSegmentsStatus"]


async def _check_agreement(sdk, in_browser):
    """On a thousand each of the included, the excluded and the unlisted."""
    for number in range(0, MEMBERS, 1000):
        expected = {f"in-{number}": True, f"rule-{number}": False, f"other-{number}": False}
        for user, value in expected.items():
            result = (await sdk.results(user))["probe"]
            in_node = result["value"], result["reason"]["bigSegmentsStatus"]
            assert in_node == await in_browser(user) == (value, "HEALTHY"), user


async def million_members(session, folder, seconds):
    rule = {"id": "r", "clauses": [clause("key", "startsWith", "rule-")]}
    probe = flag("probe", in_segment("big"))
    case = replace(
        cases.launchdarkly(), document=state(probe, segments=[big_segment("big", rules=[rule])])
    )

    async with _on_redis(case, session, folder) as (upstream, server, redis):
        in_browser = partial(_in_browser, session, server, case)
        patches = upstream.big_segments

        async def add_members(first, last):
            for start in range(first, last, MEMBERS_PER_PATCH):
                members = [f"in-{number}" for number in range(start, start + MEMBERS_PER_PATCH)]
                patches.change("big.g1", include=members, is_streamed=False)
                await asyncio.sleep(0)
            # The gap before this one makes Flag Edge poll.
            patches.change("big.g1", exclude=[f"rule-{n}" for n in range(first, last, 1000)])
            return await _seconds_until(partial(in_browser, f"in-{last - 1}"), (True, "HEALTHY"))

        await eventually(lambda: patches.streams)
        await add_members(0, MEMBERS // 10)
        megabytes_at_a_tenth = server.megabytes()
        await add_members(MEMBERS // 10, MEMBERS)
        megabytes = server.megabytes()

        await asyncio.to_thread(redis.run, "FLUSHALL")
        began = time.perf_counter()
        is_filled = partial(redis.run, "EXISTS", f"{PREFIX}:big_segments_synchronized_on")
        wait = await slowest_beside(eventually(is_filled), partial(_pause_and, in_browser, "u1"))
        refill = time.perf_counter() - began

        async with node_sdk("daemon", redis.port, PREFIX) as sdk:
            await _check_agreement(sdk, in_browser)

    return (
        f"A big segment of {MEMBERS:,} members",
        f"{megabytes:.1f} MB, and {megabytes_at_a_tenth:.1f} MB with a tenth of them; "
        f"filled in {refill:.0f} s, when the slowest request took {wait * 1000:.0f} ms; "
        "Node's SDK and the browser route agree on 3,000 users",
    )


async def _pause_and(ask, *arguments):
    await asyncio.sleep(0.005)
    await ask(*arguments)


async def big_segment_lookups(session, folder, seconds):
    plain = cases.launchdarkly()
    case = _with_items(plain, flag("probe", in_segment("big")), segments=[big_segment("big")])
    async with (
        streamed(plain, session, folder) as (_, without),
        _on_redis(case, session, folder) as (_, server, redis),
    ):
        in_browser = partial(_in_browser, session, server, case)
        await becomes(partial(in_browser, "u1"), (False, "HEALTHY"))
        runs = {it.port: partial(load, it, case, folder) for it in (without, server)}
        results = await alternate(runs, seconds)

        with redis.frozen():
            first = await _seconds_until(partial(in_browser, "u2"), (False, "STORE_ERROR"))
            later = await _seconds_until(partial(in_browser, "u3"), (False, "STORE_ERROR"))
    return (
        "A lookup in Redis for every request",
        f"{results[without.port].rate / results[server.port].rate:.2f} times `launchdarkly`; "
        f"when Redis hangs, STORE_ERROR takes {first:.2f} s, and then {later * 1000:.0f} ms",
    )


LAUNCHDARKLY_SCENARIOS = (fdv2_sdks, daemon_mode, million_members, big_segment_lookups)
