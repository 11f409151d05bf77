"""LaunchDarkly's real server SDKs, reading a real Redis that Flag Edge fills."""

import asyncio
import json

import pytest
from ldclient.feature_store import CacheConfig
from ldclient.integrations import Redis

from tests.support.fixtures import TOKEN, Caller
from tests.support.launchdarkly import (
    big_segment,
    clause,
    delete,
    flag,
    in_segment,
    patch,
    segment,
    state,
)
from tests.support.launchdarkly_sdks import node_sdk, python_sdk
from tests.support.process import flag_edge, serving
from tests.support.sdk_store import PREFIX, browser_results, on_redis, stored_versions
from tests.support.tools import ROOT, becomes, eventually, free_port


def python_daemon(redis):
    store = Redis.new_feature_store(redis.url, PREFIX, caching=CacheConfig.disabled())
    return python_sdk(use_ldd=True, feature_store=store)


def node_daemon(redis):
    return node_sdk("daemon", redis.port, PREFIX)


@pytest.mark.parametrize("open_sdk", [node_daemon, python_daemon])
async def test_an_sdk_in_daemon_mode_follows_and_outlasts_a_wipe(
    start_on_redis, stub, redis, open_sdk
):
    flags = [flag("banner", value="old"), flag("beta", in_segment("testers")), flag("gone")]
    await start_on_redis(stub, state(*flags, segments=[segment("testers")]))

    async with open_sdk(redis) as sdk:
        await becomes(sdk.values, {"banner": "old", "beta": False, "gone": True})
        stub.push(patch(flag("banner", value="new", version=2)) + delete("gone", 2))
        stub.push(patch(segment("testers", 2, included=["u1"]), "segments"))
        await becomes(sdk.values, {"banner": "new", "beta": True})

        redis.run("FLUSHALL")
        await becomes(sdk.values, {"banner": "new", "beta": True})
        stub.push(patch(flag("banner", value="last", version=3)))
        await becomes(sdk.values, {"banner": "last", "beta": True})


async def test_node_and_the_browser_route_agree_on_a_big_segment(launch_process, stub, redis):
    """`make bench` does the same with a million members."""
    rule = {"id": "r", "clauses": [clause("key", "startsWith", "rule-")]}
    flags = state(flag("f", in_segment("beta")), segments=[big_segment("beta", 2, rules=[rule])])
    members = [f"u{number}" for number in range(20_000)]
    stub.big_segments.change("beta.g2", include=members, exclude=["rule-out"])
    settings = on_redis(stub, flags)
    edge = await launch_process(settings, server={"workers": 2}, backup={"redis_url": redis.url})
    await eventually(lambda: redis.run("GET", f"{PREFIX}:big_segments_synchronized_on"))

    expected = {"u0": True, "u19999": True, "rule-in": True, "rule-out": False, "other": False}
    async with node_daemon(redis) as sdk:
        for key, value in expected.items():

            async def both(key=key):
                results = [await sdk.results(key), await browser_results(edge, key)]
                return [(found["f"]["value"], found["f"]["reason"]) for found in results]

            reason = {"kind": "FALLTHROUGH"}
            if value:
                reason = {"kind": "RULE_MATCH", "ruleIndex": 0, "ruleId": "r0"}
            await becomes(both, [(value, reason | {"bigSegmentsStatus": "HEALTHY"})] * 2)

    command = ["eval", "--config", edge.config, "--context", '{"targetingKey": "u7"}', "--json"]

    async def evaluated():
        printed = await asyncio.to_thread(flag_edge, *command)
        return json.loads(printed.stdout)["f"]["value"]

    await becomes(evaluated, True)


async def test_relays_settings_open_a_released_backup_and_write_its_flags(redis, session, tmp_path):
    """The upstream is down, so the flags can only have come from that backup."""
    backup = ROOT / "tests/sync/backups/format-1/205349da5375458b1181e016d5ceadcf.json"
    redis.run("SET", f"flag-edge:{backup.stem}", backup.read_bytes())
    port = free_port()
    variables = {
        "LD_ENV_main": TOKEN,
        "LD_PREFIX_main": "shop",
        "USE_REDIS": "true",
        "REDIS_URL": redis.url,
        "PORT": port,
        **dict.fromkeys(["BASE_URI", "STREAM_URI", "EVENTS_HOST"], "http://127.0.0.1:9"),
    }
    edge = Caller(session, f"http://127.0.0.1:{port}")

    async def store_status():
        status = (await edge.status())["dataStoreStatus"]
        return status["state"], status["database"], status["dbPrefix"]

    arguments = ("serve", "--from-env", "--host", "127.0.0.1")
    with serving(tmp_path / "log", *arguments, variables=variables) as process:
        await becomes(lambda: stored_versions(redis, prefix="shop"), {"saved": 1})
        await becomes(store_status, ("VALID", "redis", "shop"))
        redis.kill()
        await becomes(store_status, ("INTERRUPTED", "redis", "shop"))
        process.kill()


async def test_relays_status_shows_the_big_segments(start_on_redis, stub, redis):
    flags = state(flag("f", in_segment("beta")), segments=[big_segment("beta")])
    edge = await start_on_redis(stub, flags, tables={"server": {"mimic": "ld-relay"}})

    async def status():
        found = (await edge.status()).get("bigSegmentStatus", {})
        return (
            found.get("available"),
            found.get("potentiallyStale"),
            bool(found.get("lastSynchronizedOn")),
        )

    await becomes(status, (True, False, True))
    await stub.stop()

    async def after_dating_it_back():
        redis.run("SET", f"{PREFIX}:big_segments_synchronized_on", 1000)
        return await status()

    await becomes(after_dating_it_back, (True, True, True))
    redis.kill()
    await becomes(status, (False, False, False))
