"""LaunchDarkly's real SDKs, over a stub of its hosted service."""

import asyncio

import pytest
from ldclient import Config, Context, LDClient
from playwright.async_api import expect

from tests.support.fixtures import environment
from tests.support.launchdarkly import flag, in_segment, patch, put, segment, state
from tests.support.tools import PATIENCE, becomes, eventually

START = {
    3: """async ([url, more]) => {
        const options = { baseUrl: url, streamUrl: url, eventsUrl: url, streaming: true, ...more };
        window.client = LD3.initialize("web", { kind: "user", key: "u1" }, options);
        await client.waitForInitialization(10);
    }""",
    4: """async ([url, more]) => {
        const options = { baseUri: url, streamUri: url, eventsUri: url, streaming: true, ...more };
        window.client = LD4.createClient("web", { kind: "user", key: "u1" }, options);
        await client.start();
    }""",
}
SHOW = """() => {
    const render = () => show([client.variation("banner", "none"), client.variation("beta", null)]);
    client.on("change", render);
    render();
}"""


@pytest.fixture
async def edge(start, stub):
    flags = state(
        flag("banner", value="old"),
        flag("beta", in_segment("testers")),
        segments=[segment("testers")],
    )
    stub.document, stub.greeting = [], lambda _: put(flags)
    return await start(
        environment(vendor="launchdarkly", url=stub.url, token="sdk-upstream", usage_interval=0.1)
    )


def kinds(stub, path):
    return {event["kind"] for call in stub.calls(path) for event in call.json}


@pytest.mark.parametrize("options", [{}, {"useReport": True}], ids=["get", "report"])
@pytest.mark.parametrize("version", START)
async def test_a_browser_sdk(edge, stub, page, version, options):
    await page.evaluate(START[version], [edge.url, options])
    await page.evaluate(SHOW)
    await expect(page.locator("#shown")).to_have_text('["old",false]')
    stub.push(patch(flag("banner", value="new", version=2)))
    await expect(page.locator("#shown")).to_have_text('["new",false]')
    stub.push(patch(segment("testers", 2, included=["u1"]), "segments"))
    await expect(page.locator("#shown")).to_have_text('["new",true]')
    await page.evaluate("client.track('bought'), client.flush()")
    await eventually(lambda: kinds(stub, "/events/bulk/web") >= {"identify", "custom", "summary"})
    await eventually(lambda: stub.calls("/events/diagnostic/web"))


def python_sdk(edge):
    config = Config("server", base_uri=edge.url, events_uri=edge.url, stream_uri=edge.url)
    return LDClient(config, start_wait=PATIENCE)


async def test_the_python_server_sdk(edge, stub):
    sdk = await asyncio.to_thread(python_sdk, edge)

    def seen():
        return [sdk.variation(name, Context.create("u1"), None) for name in ("banner", "beta")]

    try:
        assert seen() == ["old", False]
        stub.push(patch(flag("banner", value="new", version=2)))
        await becomes(seen, ["new", False])
        stub.push(patch(segment("testers", 2, included=["u1"]), "segments"))
        await becomes(seen, ["new", True])
        sdk.flush()
        await eventually(
            lambda: kinds(stub, "/bulk") >= {"index", "summary"} and stub.calls("/diagnostic")
        )
    finally:
        await asyncio.to_thread(sdk.close)
