"""Awkward shapes cost in line with their size. Calls are counted, as times would vary."""

import cProfile
import tracemalloc

import pytest

from tests.support import configcat as cc
from tests.support import launchdarkly as ld
from tests.support import unleash as un
from tests.support.engine import compiled, decide

USER = {"user": {"key": "u1"}}


def needs(*keys):
    return [{"key": key, "variation": 1} for key in keys]


def cc_needs(*keys):
    return cc.setting(
        False, cc.rule(True, *({"p": {"f": key, "c": 0, "v": {"b": True}}} for key in keys))
    )


def nested_segments(n):
    # Each is reached twice, so without a memo this is 2 ** n.
    inner = [
        ld.segment(f"s{i}", rules=[{"clauses": [ld.in_segment(f"s{i + 1}")] * 2}]) for i in range(n)
    ]
    return (
        "launchdarkly",
        ld.state(
            ld.flag("f0", ld.in_segment("s0")),
            segments=[*inner, ld.segment(f"s{n}", included=["u1"])],
        ),
        USER,
    )


def prerequisite_chain(n):
    return (
        "launchdarkly",
        ld.state(
            *(ld.flag(f"f{i}", prerequisites=needs(f"f{i + 1}")) for i in range(n)),
            ld.flag(f"f{n}"),
        ),
        USER,
    )


def shared_prerequisites(n):
    return (
        "configcat",
        cc.config(
            **{f"f{i}": cc_needs(f"f{i + 1}", f"f{i + 1}") for i in range(n)},
            **{f"f{n}": cc.setting(True)},
        ),
        {},
    )


def shared_segment(n):
    segment = {
        "id": 1,
        "constraints": [un.constraint("userId", "IN", [f"u{i}" for i in range(10 * n)])],
    }
    return (
        "unleash",
        un.document(
            *(un.feature(f"f{i}", un.when(segments=[1])) for i in range(n)), segments=[segment]
        ),
        {"userId": "u1"},
    )


def one_flag_of_many_rules(n):
    strategies = [un.when(un.constraint("n", "NUM_GT", str(n - i))) for i in range(n)]
    return "unleash", un.document(un.feature("f0", *strategies)), {"n": "2"}


def costly_pattern(n):
    return (
        "unleash",
        un.document(
            un.feature("f0", un.when(un.constraint("a", "REGEX", "(a+)+$", inverted=True)))
        ),
        {"a": "a" * 50 * n + "!"},
    )


@pytest.mark.parametrize(
    "shape",
    [
        nested_segments,
        prerequisite_chain,
        shared_prerequisites,
        shared_segment,
        one_flag_of_many_rules,
        costly_pattern,
    ],
)
@pytest.mark.slow
def test_four_times_the_input_costs_about_four_times_as_much(shape):
    def cost(n):
        vendor, payload, context = shape(n)
        tracemalloc.start()
        with cProfile.Profile() as profile:
            assert decide(compiled(vendor, payload), context)["f0"].value is True
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return sum(entry.callcount for entry in profile.getstats()), peak

    for small, large in zip(cost(400), cost(1600), strict=True):
        assert large < 6 * small
