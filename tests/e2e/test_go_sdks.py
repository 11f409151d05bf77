"""The real Go SDKs of Unleash and LaunchDarkly, and OpenFeature's OFREP provider for Go."""

import asyncio
import json
import subprocess
from contextlib import AsyncExitStack

import pytest

from tests.support import configcat, launchdarkly
from tests.support.fixtures import environment
from tests.support.tools import PATIENCE, eventually, program, replace_text
from tests.support.unleash import document, feature
from tests.support.vendors import VENDORS, flags_on, upstream

pytestmark = pytest.mark.slow

SWITCHED_OFF = {
    "unleash": document(feature("f", enabled=False)),
    "launchdarkly": launchdarkly.state(launchdarkly.flag("f", on=False)),
    "configcat": configcat.config(f=configcat.setting(False)),
}


@pytest.fixture
async def watch(tmp_path):
    """Starts an SDK, and gives a function that waits for the next value that it sees."""

    async def stop(sdk):
        sdk.stdin.close()
        await sdk.wait()

    async def watch(name, edge, key):
        sdk = await asyncio.create_subprocess_exec(
            *(program("go-sdks"), name, edge.url, key, "f"),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={"TMPDIR": str(tmp_path)},
        )
        stack.push_async_callback(stop, sdk)

        async def next_value():
            return json.loads(await asyncio.wait_for(sdk.stdout.readline(), PATIENCE))

        return next_value

    async with AsyncExitStack() as stack:
        yield watch


@pytest.mark.parametrize("vendor", VENDORS)
async def test_ofrep_gives_false_for_a_flag_that_is_off_whatever_the_default(
    start, stub, watch, vendor
):
    stub.document = SWITCHED_OFF[vendor]
    next_value = await watch("ofrep", await start(upstream(vendor, stub)), "server")
    assert await next_value() is False
    stub.document = flags_on(vendor, "f")
    assert await next_value() is True


async def test_unleashs_sdk_gets_flags_and_reports(start, stub, watch):
    stub.document = SWITCHED_OFF["unleash"]
    edge = await start(upstream("unleash", stub, usage_interval=0.05))
    next_value = await watch("unleash", edge, "server")
    assert await next_value() is False
    stub.document = flags_on("unleash", "f")
    assert await next_value() is True

    def delivered(kind):
        return [entry for call in stub.calls("/bulk") for entry in call.json[kind]]

    await eventually(lambda: any(row["yes"] for row in delivered("metrics")))
    await eventually(lambda: delivered("applications"))
    assert {entry["appName"] for entry in delivered("applications")} == {"go-app"}
    assert await edge.metric("edge_requests_total", status="400") is None


async def test_launchdarklys_listener_hears_of_each_edit_of_a_file(start, watch, tmp_path):
    path = tmp_path / "flags.json"
    replace_text(path, '{"flagValues": {"f": false}}')
    edge = await start(environment(vendor="launchdarkly", file=str(path)))
    next_value = await watch("launchdarkly", edge, "server")
    assert await next_value() is False

    for value in (True, False):
        replace_text(path, json.dumps({"flagValues": {"f": value}}))
        assert await next_value() is value
    await eventually(lambda: edge.metric("edge_flag_usage_total", flag="f"))
