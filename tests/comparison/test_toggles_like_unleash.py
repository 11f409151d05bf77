"""Another vendor's values, as an Unleash SDK sees them with and without the setting."""

import pytest

from tests.support import launchdarkly as ld
from tests.support import unleash as un
from tests.support.pairs import borrowing
from tests.support.sdk_requests import requests_of

SETTING = {"toggles_like_unleash": True}
OFF = (False, "disabled", None)
NAMED = {"variant": "europe", "payload": 39}
UNMET = [{"key": "missing", "variation": 0}]


async def toggle(edge):
    result = (await edge.get("/api/frontend/features/f?userId=u1", "web")).json
    variant = result["variant"]
    return result["enabled"], variant["name"], variant.get("payload", {}).get("value")


@pytest.mark.parametrize(
    ("flag", "by_default", "with_setting"),
    [
        (ld.flag("f", on=False, variations=["none", "sale"]), (True, "0", "none"), OFF),
        (ld.flag("f", on=False, offVariation=1), (True, "disabled", None), OFF),
        (ld.flag("f", variations=[1, 2], prerequisites=UNMET), (True, "0", "1"), OFF),
        (ld.flag("f", value="blue"), (True, "1", "blue"), (True, "blue", "blue")),
        (ld.flag("f", value=""), (True, "1", ""), OFF),
        (ld.flag("f", value="disabled"), (True, "1", "disabled"), OFF),
        (ld.flag("f", value=0), (True, "1", "0"), (True, "1", "0")),
        (ld.flag("f"), (True, "disabled", None), (True, "disabled", None)),
        (
            ld.flag("f", value=NAMED),
            (True, "1", '{"variant":"europe","payload":39}'),
            (True, "europe", "39"),
        ),
    ],
)
async def test_the_setting_takes_effect_at_a_reload(start_pair, flag, by_default, with_setting):
    edge = await start_pair(un.document(), ld.state(flag), moved=True)
    assert await toggle(edge) == by_default
    await edge.reconfigure(new=SETTING, moved=True)
    assert await toggle(edge) == with_setting
    await edge.reconfigure(moved=True)
    assert await toggle(edge) == by_default


async def test_other_sdks_get_the_same_values_as_before(start_pair):
    flags = ld.state(ld.flag("f", on=False, variations=["none", "sale"]))
    edge = await start_pair(un.document(), flags, new=SETTING, moved=True)
    for request in requests_of("u1")[1:4]:
        assert await request.values(edge) == {"f": "none"}


async def test_it_goes_with_a_borrowed_flag(start_pair):
    flags = ld.state(ld.flag("f", value="blue"))
    edge = await start_pair(flags, un.document(), old=SETTING, new=borrowing("f"), moved=True)
    assert await toggle(edge) == (True, "blue", "blue")


async def test_an_open_stream_hears_of_the_setting_and_then_compares_by_it(start_pair):
    def flags(**more):
        return ld.state(ld.flag("f", variations=["sale"], fallthrough={"variation": 0}, **more))

    edge = await start_pair(un.document(), flags(), moved=True)
    async with edge.stream("/changes?userId=u1", "web") as events:
        await events.next()
        await edge.reconfigure(new=SETTING, moved=True)
        assert await events.next()
        # The value stays, so without the setting this would be no change.
        await edge.publish("new", flags(on=False))
        assert await events.next()
