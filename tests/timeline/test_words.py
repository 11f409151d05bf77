"""Each kind of change, in the words of the console and of the log."""

import logging
import random

import orjson
import pytest

from edge.app import new_environment
from edge.config.model import EnvironmentSettings
from edge.timeline.describe import MAX_ITEMS, MAX_LINE_LENGTH, MAX_LINES
from edge.timeline.entries import undone
from edge.timeline.timeline import Timeline
from edge.vendors import VENDORS
from tests.fuzz.targets import GENERATORS
from tests.support import configcat as cc
from tests.support import launchdarkly as ld
from tests.support.unleash import PRO, constraint, document, feature, rollout, variant, when
from tests.support.vendors import flags_on


async def timeline_of(vendor, *payloads):
    environment = new_environment(EnvironmentSettings(name="main", vendor=vendor, file="unused"))
    timeline = Timeline(environment)
    for payload in payloads:
        await environment.update(VENDORS[vendor].read(orjson.loads(orjson.dumps(payload))))
        await timeline.record()
    return timeline


async def change(vendor, before, after):
    (entry,) = (await timeline_of(vendor, before, after)).entries
    return {(item.action, item.kind, item.name): list(item.lines) for item in entry.items}


def ld_rollout(percent):
    shares = [(0, 100 - percent), (1, percent)]
    variations = [{"variation": index, "weight": share * 1000} for index, share in shares]
    return ld.flag("checkout", fallthrough={"rollout": {"variations": variations}})


def cc_rollout(percent):
    return cc.setting(False, p=cc.options((percent, True), (100 - percent, False)))


ROLLOUTS = {
    "unleash": lambda percent: document(feature("checkout", rollout(percent))),
    "launchdarkly": lambda percent: ld.state(ld_rollout(percent)),
    "configcat": lambda percent: cc.config(checkout=cc_rollout(percent)),
}


@pytest.mark.parametrize("vendor", ROLLOUTS)
@pytest.mark.parametrize(("before", "after"), [(50, 5), (5, 100), (100, 0)])
async def test_a_rollout(vendor, before, after, caplog):
    caplog.set_level(logging.INFO)
    found = await change(vendor, ROLLOUTS[vendor](before), ROLLOUTS[vendor](after))

    assert found == {("changed", "flag", "checkout"): [f"rollout {before} % → {after} %"]}
    assert caplog.messages == ["main: changed flag 'checkout' (rollout)"]


def countries(*codes):
    return when(constraint("country", "IN", list(codes)))


def with_payload(text):
    return feature("f", when(variants=[variant("v", 1000, "string", text)]))


@pytest.mark.parametrize(
    ("before", "after", "lines"),
    [
        (feature("f"), feature("f", enabled=False), ["switched on → off"]),
        (
            feature("f", countries("DE", "FR")),
            feature("f", countries("DE", "IT")),
            ['country IN: added "IT"; removed "FR"'],
        ),
        (feature("f", countries("DE")), feature("f", countries("IT")), ['country IN "DE" → "IT"']),
        (feature("f", when()), feature("f", PRO), ['now needs plan IN "pro"']),
        (feature("f", PRO), feature("f", when()), ['no longer needs plan IN "pro"']),
        (
            feature("f", PRO),
            feature("f", countries("DE"), PRO),
            ['added strategy 1 (default): if country IN "DE", then true'],
        ),
        (
            feature("f", rollout(50, "one", "userId")),
            feature("f", rollout(50, "two", "userId")),
            ["users are shuffled anew, by userId"],
        ),
        (with_payload("red"), with_payload("blue"), ['gives "red" → "blue"']),
        (feature("f", project="a"), feature("f", project="b"), ["project a → b"]),
        (
            feature("f"),
            feature("f", description="new"),
            ["edited, with no change to the rules in force"],
        ),
    ],
)
async def test_a_change_to_an_unleash_flag(before, after, lines):
    found = await change("unleash", document(before), document(after))
    assert found == {("changed", "flag", "f"): lines}


@pytest.mark.parametrize(
    ("after", "lines"),
    [
        (ld.flag("f", on=False), ["switched on → off"]),
        (ld.flag("f", value="text"), ['gives true → "text"']),
        (ld.flag("f", browser=False), ["now hidden from frontend keys"]),
        (
            ld.flag("f", prerequisites=[{"key": "gone", "variation": 1}]),
            ["added the prerequisite gone must exist, or else false"],
        ),
    ],
)
async def test_a_change_to_a_launchdarkly_flag(after, lines):
    found = await change("launchdarkly", ld.state(ld.flag("f")), ld.state(after))
    assert found == {("changed", "flag", "f"): lines}


def unleash_segment(*users):
    segment = {"id": 7, "name": "beta", "constraints": [constraint("userId", "IN", list(users))]}
    return document(feature("f", when(segments=[7])), segments=[segment])


def launchdarkly_segment(*users):
    segment = ld.segment("beta", included=list(users))
    return ld.state(ld.flag("f", ld.in_segment("beta")), segments=[segment])


def configcat_segment(*users):
    segment = {"n": "beta", "r": [cc.user("Identifier", 0, list(users))["u"]]}
    flag = cc.setting(False, cc.rule(True, {"s": {"s": 0, "c": 0}}))
    return cc.config(segments=[segment], f=flag)


SEGMENTS = {
    "unleash": unleash_segment,
    "launchdarkly": launchdarkly_segment,
    "configcat": configcat_segment,
}


@pytest.mark.parametrize("vendor", SEGMENTS)
async def test_a_segment_is_named_with_its_flags_and_its_members_stay_out_of_the_log(
    vendor, caplog
):
    caplog.set_level(logging.INFO)
    found = await change(vendor, SEGMENTS[vendor]("u1", "u2"), SEGMENTS[vendor]("u1", "u3"))

    ((what, (difference, used_by)),) = found.items()
    assert what == ("changed", "segment", "beta")
    assert difference.endswith(': added "u3"; removed "u2"')
    assert used_by == 'used by "f"'
    assert caplog.messages == ["main: changed segment 'beta' (conditions)"]


@pytest.mark.parametrize("vendor", SEGMENTS)
async def test_a_change_to_very_many_flags_is_cut_short(vendor, caplog):
    caplog.set_level(logging.INFO)
    names = [f"new-{number:03}" for number in range(500)]
    timeline = await timeline_of(vendor, flags_on(vendor, "gone"), flags_on(vendor, *names))

    (entry,) = timeline.entries
    assert (len(entry.items), entry.more_items) == (MAX_ITEMS, 501 - MAX_ITEMS)
    (line,) = caplog.messages
    assert line.startswith("main: removed flag 'gone', added flag 'new-000', ")
    assert line.endswith("added flag 'new-018', and 481 more")


@pytest.mark.parametrize("vendor", GENERATORS)
async def test_any_change_has_words_within_bounds_and_can_be_undone(vendor, caplog):
    payloads = [GENERATORS[vendor](random.Random(seed)) for seed in range(8)]
    timeline = await timeline_of(vendor, *payloads)

    assert len(timeline.entries) == 7
    assert [record for record in caplog.records if record.levelno >= logging.ERROR] == []
    earlier = timeline.document
    for entry, payload in zip(reversed(timeline.entries), reversed(payloads[:-1]), strict=True):
        earlier = undone(earlier, entry.replaced)
        assert earlier.digest == (await timeline_of(vendor, payload)).document.digest
        assert entry.items
        for item in entry.items:
            assert len(item.lines) <= MAX_LINES + 2
            assert all(len(line) <= MAX_LINE_LENGTH + 1 for line in item.lines)
