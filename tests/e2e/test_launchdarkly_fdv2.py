"""LaunchDarkly's real SDKs in FDv2 mode, over a stub of its hosted service."""

from contextlib import asynccontextmanager

import pytest

from tests.support.fixtures import environment
from tests.support.launchdarkly import delete, flag, in_segment, patch, put, segment, state
from tests.support.launchdarkly_sdks import FDV2_SERVER_SDKS
from tests.support.tools import becomes, free_port

pytestmark = pytest.mark.slow

START_IN_BROWSER = """async (url) => {
    const urls = { baseUri: url, streamUri: url, eventsUri: url };
    const options = { ...urls, dataSystem: {}, streaming: true, sendEvents: false };
    window.client = LD4.createClient("web", { kind: "user", key: "u1" }, options);
    await client.start();
}"""


@pytest.mark.parametrize("name", FDV2_SERVER_SDKS)
async def test_a_server_sdk(start, stub, name):
    await follows_changes_and_a_restart(FDV2_SERVER_SDKS[name], start, stub, route="/sdk/stream")


async def test_the_browser_sdk(start, stub, page):
    class BrowserSdk:
        def values(self):
            return page.evaluate("client.allFlags()")

    @asynccontextmanager
    async def open_sdk(url):
        await page.evaluate(START_IN_BROWSER, url)
        yield BrowserSdk()

    await follows_changes_and_a_restart(open_sdk, start, stub, route="/sdk/stream/eval/{context}")


async def follows_changes_and_a_restart(open_sdk, start, stub, *, route):
    flags = [flag("banner", value="old"), flag("beta", in_segment("testers")), flag("gone")]
    stub.document = state(*flags, segments=[segment("testers")])
    stub.greeting = lambda _: put(stub.document)
    settings = environment(vendor="launchdarkly", url=stub.url, token="sdk-upstream")
    server = {"port": free_port()}
    edge = await start(settings, server=server)

    async def sdk_requests():
        routes = (route, route.replace("stream", "poll"))
        return [await edge.metric("edge_requests_total", route=name) for name in routes]

    async with open_sdk(edge.url) as sdk:
        await becomes(sdk.values, {"banner": "old", "beta": False, "gone": True})
        await becomes(lambda: edge.metric("edge_streams"), 1)
        requests_at_start = await sdk_requests()

        stub.push(patch(flag("banner", value="new", version=2)))
        await becomes(sdk.values, {"banner": "new", "beta": False, "gone": True})
        stub.push(patch(segment("testers", 2, included=["u1"]), "segments"))
        await becomes(sdk.values, {"banner": "new", "beta": True, "gone": True})
        stub.push(delete("gone", 2))
        await becomes(sdk.values, {"banner": "new", "beta": True})
        stub.push(put(state(flag("gone", value="back"))))
        await becomes(sdk.values, {"gone": "back"})

        # It all came over that one stream, with no refetch.
        assert await sdk_requests() == requests_at_start

        await edge.edge.stop()
        stub.document = state(flag("banner", value="after", version=3))
        await start(settings, server=server)
        await becomes(sdk.values, {"banner": "after"})
        stub.push(patch(flag("banner", value="last", version=4)))
        await becomes(sdk.values, {"banner": "last"})
        assert await edge.metric("edge_requests_total", route=route, status="200") == 1
