"""A request costs what its key may see. Calls are counted, as times would vary."""

import cProfile
import random

import pytest

from edge.api.launchdarkly.results import ResultRenderer
from edge.engine import tree
from edge.engine.cache import Cache
from edge.engine.compiler import byte_tables
from edge.engine.compiler.column import MISSES_PER_CACHED_VALUE, Column
from edge.engine.evaluating import views
from edge.engine.evaluating.cost import Cost
from edge.engine.evaluating.reader import Reader
from edge.engine.matchers import OneOf
from edge.engine.scope import NameFilter, Scope
from edge.engine.snapshot import Snapshot
from edge.engine.tree import Role
from edge.engine.types import Context
from edge.vendors import VENDORS
from tests.support import configcat as cc
from tests.support import launchdarkly as ld
from tests.support.engine import compiled, decide
from tests.support.tools import eventually
from tests.support.unleash import constraint, document, feature, rollout, when

WITH_REASONS = ResultRenderer(with_reasons=True)
WITHOUT_REASONS = ResultRenderer(with_reasons=False)

UNLEASH = VENDORS["unleash"]


def name_if_on(name, decision):
    return name.encode() if decision.value else b""


def in_projects(count, flags=1200):
    def targeted(number):
        pattern = when(constraint("userId", "REGEX", f"^{number}$"))
        return feature(f"f{number}", pattern, rollout(50), project=f"p{number % count}")

    return [targeted(number) for number in range(flags)]


def project(number):
    return Scope(Role.FRONTEND, frozenset({f"p{number}"}))


def calls_for(view):
    view.render(Context({"userId": "first"}, 0, 0), name_if_on)
    with cProfile.Profile() as profile:
        view.render(Context({"userId": "second"}, 0, 0), name_if_on)
    return sum(entry.callcount for entry in profile.getstats())


def compile_apart(snapshot, scope):
    snapshot.views.get(scope)
    is_reserved = snapshot.views.reserve(scope)
    if is_reserved:
        snapshot.views.compile(scope, before_block=lambda: None)
    return is_reserved


def blocks_of(snapshot, scope):
    return [block for block, _ in snapshot.views.get(scope).parts]


async def test_a_key_soon_costs_what_an_environment_of_its_flags_would(serve):
    flags = in_projects(40)
    key = "p0:development.web"
    edge = await serve(document(*flags), {"frontend_keys": [key]})
    snapshot = edge.edge.state.environments["main"].snapshot
    alone = compiled("unleash", document(*flags[::40]))

    first_answer = await edge.enabled("userId=40", key)
    await eventually(lambda: len(blocks_of(snapshot, project(0))) == 1)

    assert await edge.enabled("userId=40", key) == first_answer
    assert calls_for(snapshot.views.get(project(0))) == calls_for(alone.views.get(Scope()))


def test_a_filter_runs_only_the_blocks_that_it_reaches():
    view = compiled("unleash", document(*in_projects(1))).views.get(Scope())
    assert calls_for(view.only(NameFilter(prefixes=("f99",)))) < calls_for(view) / 4


def test_a_change_rebuilds_only_the_views_that_it_touches():
    flags = in_projects(40)
    old = compiled("unleash", document(*flags))
    assert [compile_apart(old, project(number)) for number in (0, 1, 1)] == [True, True, False]

    flags[0] = feature("f0", project="p0")
    new = Snapshot(UNLEASH.read(document(*flags)), UNLEASH.lower, old)
    assert blocks_of(new, project(1)) == blocks_of(old, project(1))
    assert len(blocks_of(new, project(0))) == 1
    assert new.views.get(project(0)).decisions(Context({}, 0, 0))["f0"].reason == "STATIC"


def test_past_the_budget_keys_share_the_blocks_until_others_fall_out_of_use(monkeypatch):
    monkeypatch.setattr(views, "BUDGET_PER_FLAG", 0)
    monkeypatch.setattr(views, "LEAST_BUDGET", 2 * (10 + views.VIEW_OVERHEAD))
    flags = UNLEASH.read(document(*in_projects(10, flags=100)))
    first = Snapshot(flags, UNLEASH.lower)
    assert [compile_apart(first, project(number)) for number in range(3)] == [True, True, False]
    assert blocks_of(first, project(2)) == blocks_of(first, Scope())

    second = Snapshot(flags, UNLEASH.lower, first)
    second.views.get(project(0))
    assert not compile_apart(second, project(2))

    third = Snapshot(flags, UNLEASH.lower, second)
    assert compile_apart(third, project(2))
    assert blocks_of(third, project(0)) == blocks_of(first, project(0))


def test_no_memory_for_a_view_does_not_hold_back_new_flags():
    flags = in_projects(10, flags=100)
    old = compiled("unleash", document(*flags))
    compile_apart(old, project(0))
    blocks_built = []

    def only_one_block():
        blocks_built.append(True)
        if len(blocks_built) > 1:
            raise MemoryError

    flags[0] = feature("f0", project="p0")
    new = Snapshot(UNLEASH.read(document(*flags)), UNLEASH.lower, old, before_block=only_one_block)
    assert len(blocks_built) == 2
    assert new.views.get(project(0)).decisions(Context({}, 0, 0))["f0"].reason == "STATIC"


BIG = ld.segment("big", unbounded=True, generation=1)
MALFORMED = ld.clause("", "in", "x")
REFERENCES = {
    "unleash": document(
        feature("parent", rollout(50)),
        feature("child", dependencies=[{"feature": "parent"}]),
    ),
    "launchdarkly": ld.state(
        ld.flag("parent", ld.in_segment("outer", "big"), browser=False),
        ld.flag("child", prerequisites=[{"key": "parent", "variation": 1}]),
        segments=[
            BIG,
            ld.segment("inner", included=["u1"], rules=[{"clauses": [MALFORMED]}]),
            ld.segment("outer", rules=[{"clauses": [ld.in_segment("inner")]}]),
        ],
    ),
    "configcat": cc.config(
        segments=[{"n": "s", "r": [cc.user("plan", 0, ["pro"])["u"]]}],
        parent=cc.setting(False, cc.rule(True, {"s": {"s": 0, "c": 1}})),
        child=cc.setting(False, cc.rule(True, {"p": {"f": "parent", "c": 0, "v": {"b": True}}})),
    ),
}


@pytest.mark.parametrize("vendor", REFERENCES)
def test_references_take_the_fast_path(vendor, monkeypatch):
    snapshot = compiled(vendor, REFERENCES[vendor])
    attributes = {"user": {"key": "u1"}, "userId": "u1", "plan": "free"}
    expected = decide(snapshot, attributes)

    monkeypatch.delattr(Reader, "trace")
    pieces = snapshot.views.get(Scope()).render(Context(attributes, 0, 0), WITHOUT_REASONS)
    assert b"".join(pieces) == b"".join(WITHOUT_REASONS(*item) for item in expected.items())


def test_only_flags_with_a_big_segment_need_the_reader_for_their_reasons(monkeypatch):
    flags = [ld.flag(f"plain-{number}") for number in range(20)]
    flags.append(ld.flag("decided-earlier", ld.clause("key", "in", "u1"), ld.in_segment("big")))
    payload = ld.state(ld.flag("uses-big", ld.in_segment("big")), *flags, segments=[BIG])
    traced = []
    trace = Reader.trace
    monkeypatch.setattr(Reader, "trace", lambda self, key: traced.append(key) or trace(self, key))

    context = Context({"user": {"key": "u1"}}, 0, 0)
    pieces = compiled("launchdarkly", payload).views.get(Scope()).render(context, WITH_REASONS)
    assert b"".join(pieces).count(b"NOT_CONFIGURED") == 1
    assert [key.name for key in traced] == ["uses-big"]


@pytest.mark.parametrize("prefix", ["a", "a\U0010ffff", "\U0010ffff", "\ud7ff", "é"])
def test_prefixes_at_the_ends_of_the_alphabet(prefix):
    starts = ["a", "b", "é", "\ud7ff", "\ue000", "\U0010ffff"]
    names = sorted({first + second for first in starts for second in ["", *starts]})
    view = compiled("unleash", document(*map(feature, names))).views.get(Scope())

    admitted = [flag.key.name for flag in view.only(NameFilter(prefixes=(prefix,))).flags()]
    assert admitted == [name for name in names if name.startswith(prefix)]


def test_filters_cannot_fill_the_reply_tables():
    (table,) = byte_tables.byte_tables([b"%d" % bit for bit in range(8)], b"".join)
    assert [table[byte] for byte in range(256)][0b1001_0001] == b"047"
    assert len(table) <= byte_tables.MAX_BYTES_KEPT


def test_a_column_keeps_few_values_and_still_takes_on_new_ones():
    parsed = []

    def parse(value):
        parsed.append(value)
        return (value,)

    attribute = tree.Attribute("id", lambda _context, _path: None)
    test = tree.Test(attribute, parse, OneOf(frozenset({"listed"})), "in", ())
    column = Column({test: 1}, width=1, cost=Cost(), cached_values=4)
    for number in range(1000):
        assert column.ruled_out(str(number)) == 1
        assert len(column._cache) <= 4

    assert {column.ruled_out("listed") for _ in range(1000)} == {0}
    assert parsed.count("listed") <= 4 * MISSES_PER_CACHED_VALUE + 1


def test_a_cache_that_is_a_little_too_small_still_mostly_hits(monkeypatch):
    monkeypatch.setattr(random, "randrange", random.Random(1).randrange)
    cache = Cache(max_entries=100)
    hits = 0
    for key in list(range(110)) * 20:
        hits += key in cache
        cache.add(key, "value")
    assert len(cache) == 100
    assert hits > 110 * 20 * 0.7


def test_a_snapshot_keeps_many_small_replies_and_few_large_ones():
    snapshot = compiled("unleash", document())
    built = []
    for key in list(range(200)) * 2:
        snapshot.cached(key, lambda key=key: built.append(key) or b"small")
    assert built == list(range(200))

    megabyte = bytes(2**20)
    for key in range(1000, 1200):
        snapshot.cached(key, lambda: megabyte)
    assert len(snapshot._cache) == 8
