"""What `flag-edge compare` finds, and the fixes that it names."""

import random
import time
import tomllib
from hashlib import sha256

import pytest

from bench import translate, workloads
from bench.vendor_change import AT_LAUNCHDARKLY
from edge.engine.evaluating.reader import Reader
from edge.engine.types import Context
from edge.errors import EdgeError
from tests.support import configcat as cc
from tests.support import launchdarkly as ld
from tests.support import unleash as un
from tests.support.engine import compiled
from tests.support.pairs import borrowing
from tests.support.vendor_change import AT_LAUNCHDARKLY_AS_COPIED, AT_UNLEASH, shares
from tests.vendors.test_configcat import random_config
from tests.vendors.test_launchdarkly_against_sdk import random_state
from tests.vendors.test_unleash_against_yggdrasil import random_document

TOGGLES = "Add to new: toggles_like_unleash = true"
APIS = ["unleash", "launchdarkly", "configcat", "ofrep"]
REAL_USERS = [{"userId": f"u{number}", "seats": number % 20} for number in range(200)]


def at_unleash(*constraints, **more):
    return un.document(un.feature("f", un.when(*constraints), **more))


def at_launchdarkly(*clauses, **more):
    flag = ld.flag("f", **more)
    if clauses:
        flag["rules"] = [{"id": "r", "variation": 1, "clauses": list(clauses)}]
        flag["fallthrough"] = {"variation": 0}
    return ld.state(flag)


def settings_in(fixes):
    """What a reader would add to the new environment."""
    lines = [fix.removeprefix("Add to new: ") for fix in fixes]
    return tomllib.loads("\n".join(lines))


@pytest.mark.parametrize("users", [None, REAL_USERS], ids=["made up", "from a file"])
async def test_each_trap_of_a_move_is_reported_with_its_fix(compared, users):
    report = await compared(AT_UNLEASH, AT_LAUNCHDARKLY_AS_COPIED, users=users)

    assert not report.same
    assert {flag.flag: (flag.verdict, flag.fixes) for flag in report.flags} == {
        "banner": ("different", [TOGGLES]),
        "colour": ("different", [TOGGLES]),
        "team-plan": ("different", ['Add to new: attributes.seats = { type = "number" }']),
        "reviews": (
            "missing",
            [
                "It is in new, but the flag is not made available to frontend keys. "
                'In LaunchDarkly, make it available to "SDKs using Client-side ID".'
            ],
        ),
        "checkout": ("other users", ["Borrow it from old until its rollout ends."]),
        "search": ("same", []),
    }
    assert report.borrow == 'borrow = { from = "old", flags = ["checkout"] }'

    colour = report.by_name["colour"].example
    assert colour.old.result == {"variant": "blue"}
    assert colour.new.result == {"variant": "1", "payload": "blue"}
    steps = report.by_name["team-plan"].example.new.explanation.steps
    assert "does not parse as the type" in steps[1].text


async def test_a_rollout_that_moves_to_unleash_is_reported_too(compared):
    old = ld.state(ld.flag("checkout", fallthrough=shares(75, 25)))
    new = un.document(un.feature("checkout", un.rollout(25)))
    users = [{"key": f"u{number}"} for number in range(1000)]

    (flag,) = (await compared(old, new, users=users)).flags
    assert flag.verdict == "other users"
    # A quarter on each side, of which a quarter are the same users.
    assert 330 < flag.differing_users < 420
    assert (await compared(old, new, users=users, new=borrowing("checkout"))).same


@pytest.mark.parametrize("make", [random_document, random_state, random_config])
@pytest.mark.parametrize("seed", range(4))
async def test_equal_sets_are_the_same(compared, make, seed):
    flags = make(random.Random(seed), 8)
    report = await compared(flags, flags, api=APIS[seed], kind="backend")
    assert report.same
    assert {flag.differing_users for flag in report.flags} == {0}


@pytest.mark.slow
async def test_made_up_users_reach_every_rule_that_a_real_user_does(compared):
    document, users = workloads.generate("targeted")
    document["features"] = document["features"][:40]
    report = await compared(document, translate.launchdarkly(document), new=AT_LAUNCHDARKLY)
    unreached = {
        (rule["flag"], rule["rule"])
        for rule in report.unreached_rules
        if rule["environment"] == "old"
    }

    flags = compiled("unleash", document).flags
    reached = set()
    for user in users[:2000]:
        attributes = {name: value.replace(workloads.LAP, "") for name, value in user.items()}
        reader = Reader(flags, Context(attributes, time.time(), 0))
        for key in flags:
            reached |= {
                (key.name, each.rule.label) for each in reader.trace(key).rules if each.decided
            }

    assert len(reached) > 40
    assert reached & unreached == set()


ON_PLAN = un.constraint("plan", "IN", ["pro"])
LD_PLAN = ld.clause("plan", "in", "pro")
LONG_LIST = [f"id{number}" for number in range(500)]
SLIPS = {
    "a value left out of a long list": (
        un.constraint("userId", "IN", LONG_LIST),
        ld.clause("key", "in", *LONG_LIST),
        ld.clause("key", "in", *LONG_LIST[:300], *LONG_LIST[301:]),
    ),
    "a value too many": (
        un.constraint("country", "IN", ["DE"]),
        ld.clause("country", "in", "DE"),
        ld.clause("country", "in", "DE", "FR"),
    ),
    "a bound off by one": (
        un.constraint("seats", "NUM_GTE", "10"),
        ld.clause("seats", "greaterThanOrEqual", 10),
        ld.clause("seats", "greaterThan", 10),
    ),
    "a version off by one": (
        un.constraint("build", "SEMVER_GT", "2.1.0"),
        ld.clause("build", "semVerGreaterThan", "2.1"),
        ld.clause("build", "semVerGreaterThan", "2.1.1"),
    ),
    "a wider operator": (
        un.constraint("email", "STR_ENDS_WITH", ["@a.example"]),
        ld.clause("email", "endsWith", "@a.example"),
        ld.clause("email", "contains", "@a.example"),
    ),
    "a lost case rule": (
        un.constraint("email", "STR_STARTS_WITH", ["qa"], caseInsensitive=True),
        ld.clause("email", "matches", "(?i)^qa"),
        ld.clause("email", "startsWith", "qa"),
    ),
    "another pattern": (
        un.constraint("code", "REGEX", "^[a-c]{3}-[0-9]+$"),
        ld.clause("code", "matches", "^[a-c]{3}-[0-9]+$"),
        ld.clause("code", "matches", "^[a-c]{4}-[0-9]+$"),
    ),
    "a later release": (
        un.constraint("currentTime", "DATE_AFTER", "2099-01-01T00:00:00Z"),
        ld.clause("now", "after", "2099-01-01T00:00:00Z"),
        ld.clause("now", "after", "2099-01-01T01:00:00Z"),
    ),
}


@pytest.mark.parametrize("slip", SLIPS)
@pytest.mark.parametrize("api", ["unleash", "ofrep"])
async def test_made_up_users_tell_a_slip_from_a_true_copy(compared, slip, api):
    constraint, true_copy, slipped = SLIPS[slip]
    old = at_unleash(ON_PLAN, constraint)
    settings = {"attributes": {"seats": {"type": "number"}, "now": {"clock": True}}}

    report = await compared(old, at_launchdarkly(LD_PLAN, true_copy), new=settings, api=api)
    assert (report.verdicts, report.unreached_rules) == ({"f": "same"}, [])
    report = await compared(old, at_launchdarkly(LD_PLAN, slipped), new=settings, api=api)
    assert report.verdicts == {"f": "different"}


async def test_rules_in_another_order_differ(compared):
    first = cc.rule("a", cc.user("plan", 28, "pro"))
    second = cc.rule("b", cc.user("Country", 28, "DE"))
    old, new = (
        cc.config(f=cc.setting("c", *rules)) for rules in [(first, second), (second, first)]
    )
    assert (await compared(old, new)).verdicts == {"f": "different"}


async def test_a_member_missing_from_a_segment_differs(compared):
    def flags(*members):
        segment = ld.segment("staff", includedContexts=[{"contextKind": "org", "values": members}])
        return ld.state(ld.flag("f", ld.in_segment("staff")), segments=[segment])

    report = await compared(flags("a", "b", "c"), flags("a", "c"))
    assert report.by_name["f"].example.context["org"]["key"] == "b"


@pytest.mark.parametrize(
    ("old_percent", "new_percent", "verdict"),
    [(25, 25, "other users"), (25, 26, "different"), (1, 1, "other users"), (1, 0.5, "different")],
)
async def test_shares_are_compared_exactly(compared, old_percent, new_percent, verdict):
    old = un.document(un.feature("f", un.rollout(old_percent, constraints=[ON_PLAN])))
    new = at_launchdarkly(LD_PLAN)
    new["flags"]["f"]["rules"][0] = {"clauses": [LD_PLAN], **shares(100 - new_percent, new_percent)}
    assert (await compared(old, new)).verdicts == {"f": verdict}


async def test_one_percent_more_at_the_same_vendor_differs(compared):
    old, new = (
        un.document(un.feature("f", un.rollout(percent, constraints=[ON_PLAN])))
        for percent in (25, 26)
    )
    assert (await compared(old, new)).verdicts == {"f": "different"}


async def test_thirds_are_thirds_at_any_vendor(compared):
    weights = {"a": 333, "b": 333, "c": 334}
    old = un.document(un.feature("f", un.when(variants=[un.variant(*v) for v in weights.items()])))
    new = cc.config(f=cc.setting("a", p=cc.options((33, "a"), (34, "b"), (33, "c"))))
    assert (await compared(old, new, api="ofrep")).verdicts == {"f": "different"}

    new = cc.config(f=cc.setting("a", p=cc.options((33, "a"), (33, "b"), (34, "c"))))
    assert (await compared(old, new, api="ofrep")).verdicts == {"f": "other users"}


async def test_a_rare_rule_is_not_lost_among_the_users_whom_a_rollout_moves(compared):
    vip = un.when(un.constraint("plan", "IN", ["vip"]))
    old = un.document(un.feature("f", vip, un.rollout(50)))
    new = ld.state(ld.flag("f", fallthrough=shares(50, 50)))
    users = [*REAL_USERS, *(user | {"plan": "vip"} for user in REAL_USERS[:5])]

    (flag,) = (await compared(old, new, users=users)).flags
    assert (flag.verdict, flag.example.context["plan"]) == ("different", "vip")


async def test_a_flag_that_depends_on_a_rollout_moves_with_it(compared):
    parent = un.feature("parent", un.rollout(50))
    old = un.document(parent, un.feature("f", un.PRO, dependencies=[{"feature": "parent"}]))
    child = ld.flag("f", LD_PLAN, prerequisites=[{"key": "parent", "variation": 1}])
    new = ld.state(ld.flag("parent", fallthrough=shares(50, 50)), child)

    report = await compared(old, new, new=borrowing("parent"))
    assert report.verdicts == {"f": "other users", "parent": "same"}
    assert report.borrow == 'borrow = { from = "old", flags = ["parent", "f"] }'


FIXABLE = {
    "a boolean": (
        at_unleash(un.constraint("beta", "IN", ["true"])),
        at_launchdarkly(ld.clause("beta", "in", True)),
        {"beta": {"type": "boolean"}},
    ),
    "another spelling": (
        at_unleash(un.constraint("appVersion", "IN", ["5"])),
        at_launchdarkly(ld.clause("app_version", "in", 5)),
        {"app_version": {"from": "appVersion", "type": "number"}},
    ),
    "another name": (
        at_unleash(ON_PLAN),
        at_launchdarkly(ld.clause("tier", "in", "pro")),
        {"tier": {"from": "plan"}},
    ),
    "two in one rule": (
        at_unleash(un.constraint("a", "NUM_GT", "1"), un.constraint("b c", "NUM_GT", "1")),
        at_launchdarkly(ld.clause("a", "greaterThan", 1), ld.clause("b c", "greaterThan", 1)),
        {"a": {"type": "number"}, "b c": {"type": "number"}},
    ),
    "the clock": (
        at_unleash(un.constraint("currentTime", "DATE_AFTER", "2020-01-01T00:00:00Z")),
        at_launchdarkly(ld.clause("now", "after", "2020-01-01T00:00:00Z")),
        {"now": {"clock": True}},
    ),
    "is not, with no value": (
        at_unleash(un.constraint("country", "NOT_IN", ["DE"])),
        at_launchdarkly(ld.clause("country", "in", "DE", negate=True)),
        {"country": {"default": "none"}},
    ),
    "a date": (
        at_unleash(un.constraint("joined", "DATE_AFTER", "2020-01-01T00:00:00Z")),
        cc.config(f=cc.setting(False, cc.rule(True, cc.user("joined", 19, 1577836800)))),
        {"joined": {"type": "date"}},
    ),
}


@pytest.mark.parametrize("case", FIXABLE)
async def test_the_named_fix_makes_the_flag_the_same(compared, case):
    old, new, attributes = FIXABLE[case]
    (flag,) = (await compared(old, new)).flags
    assert settings_in(flag.fixes) == {"attributes": attributes}

    report = await compared(old, new, new={"attributes": attributes})
    assert report.same


async def test_no_setting_is_named_where_none_helps(compared):
    report = await compared(at_unleash(ON_PLAN), at_launchdarkly(ld.clause("plan", "in", "plus")))
    assert report.by_name["f"].fixes == []


async def test_a_variant_keeps_its_name_and_payload_as_a_json_value(compared):
    variant = un.variant("europe", 1000, "number", "39")
    old = un.document(un.feature("f", un.when(variants=[variant])))

    (flag,) = (await compared(old, at_launchdarkly(value=39))).flags
    assert flag.fixes[-1].endswith('values such as {"payload":39,"variant":"europe"}')

    new = at_launchdarkly(value={"variant": "europe", "payload": 39.0})
    assert (await compared(old, new, new={"toggles_like_unleash": True})).same


async def test_the_api_decides_types_and_the_kind_of_key_what_is_hidden(compared):
    async def verdicts(**options):
        report = await compared(AT_UNLEASH, AT_LAUNCHDARKLY_AS_COPIED, users=REAL_USERS, **options)
        return [report.verdicts[name] for name in ("team-plan", "colour", "reviews")]

    assert await verdicts() == ["different", "different", "missing"]
    assert await verdicts(api="ofrep") == ["same", "same", "missing"]
    assert await verdicts(api="launchdarkly", kind="mobile") == ["same", "same", "same"]


async def test_true_is_not_one(compared):
    report = await compared(at_launchdarkly(value=True), at_launchdarkly(value=1))
    assert report.verdicts == {"f": "different"}


async def test_missing_flags_are_named_on_either_side(compared):
    old = un.document(un.feature("new-menu"), un.feature("gone", enabled=False))
    new = ld.state(ld.flag("new_menu"), ld.flag("extra"))

    report = await compared(old, new)
    assert {flag.flag: flag.fixes for flag in report.flags} == {
        "extra": ["Only new has it. If no app reads it yet, pass --ignore extra"],
        "gone": ["Create it in new, or borrow it."],
        "new-menu": ["new calls it 'new_menu'. The names must be the same."],
        "new_menu": ["old calls it 'new-menu'. The names must be the same."],
    }
    report = await compared(old, new, ignored=("extra", "gone", "new_menu"))
    assert list(report.verdicts) == ["new-menu"]


async def test_a_key_is_compared_on_its_own_projects(compared):
    old = un.document(un.feature("mine", project="shop"), un.feature("theirs", project="bank"))
    new = ld.state(ld.flag("mine"), ld.flag("theirs", value=False))
    key = "shop:production.secret"

    report = await compared(old, new, old={"frontend_keys": [key]}, key=key)
    assert report.verdicts == {"mine": "same"}


def at_configcat_hashed(*plans):
    digests = [sha256(f"{plan}saltf".encode()).hexdigest() for plan in plans]
    return cc.config(f=cc.setting(False, cc.rule(True, cc.user("plan", 16, digests))))


@pytest.mark.parametrize(
    ("new", "verdict"),
    [
        (at_configcat_hashed("pro", "plus"), "same"),
        (at_launchdarkly(ld.clause("plan", "in", "pro", "plus")), "same"),
        (at_launchdarkly(LD_PLAN), "unproven"),
        (at_launchdarkly(value=False), "unproven"),
        (at_configcat_hashed("pro"), "unproven"),
    ],
)
async def test_a_hashed_value_counts_as_tried_only_if_the_other_side_shows_it(
    compared, new, verdict
):
    old = at_configcat_hashed("pro", "plus")
    report = await compared(old, new)
    assert (report.verdicts, report.same) == ({"f": verdict}, verdict == "same")

    report = await compared(old, new, users=[{"key": "u1", "plan": "plus"}])
    assert report.verdicts == {"f": "same" if verdict == "same" else "different"}


async def test_a_rule_that_no_user_can_reach_is_listed(compared):
    old = at_unleash(ON_PLAN, un.constraint("plan", "IN", ["plus"]))
    report = await compared(old, at_launchdarkly(value=False))
    assert report.same
    assert report.unreached_rules == [
        {"environment": "old", "flag": "f", "rule": "strategy 1 (default)"}
    ]


async def test_logged_out_users_are_made_up_too(compared):
    old = un.document(un.feature("f", un.rollout(100, stickiness="userId")))
    (flag,) = (await compared(old, at_launchdarkly())).flags
    assert (flag.verdict, list(flag.example.context)) == ("different", ["sessionId"])


async def test_every_rule_of_a_long_segment_is_tried(compared):
    def flags(count):
        rules = [{"clauses": [ld.clause(f"a{number}", "in", "x")]} for number in range(count)]
        return ld.state(ld.flag("f", ld.in_segment("s")), segments=[ld.segment("s", rules=rules)])

    assert (await compared(flags(40), flags(39))).verdicts == {"f": "different"}


async def test_shares_differ_even_if_no_user_at_hand_does(compared):
    old, new = (at_launchdarkly(fallthrough=shares(100 - on, on)) for on in (0.001, 0))
    for users in (None, REAL_USERS):
        (flag,) = (await compared(old, new, users=users)).flags
        assert (flag.verdict, flag.differing_users) == ("different", 0)


async def test_a_boolean_is_made_up_as_one(compared):
    old = at_launchdarkly(ld.clause("beta", "in", True))
    assert (await compared(old, at_unleash(un.constraint("beta", "IN", ["true"])))).same


async def test_no_setting_is_named_that_would_harm_another_flag(compared):
    def on(attribute, name):
        return un.feature(name, un.when(un.constraint(attribute, "IN", ["1"])))

    old = un.document(on("beta", "f"), on("admin", "other"))
    new = un.document(on("admin", "f"), on("admin", "other"))
    assert (await compared(old, new)).by_name["f"].fixes == []

    old = un.document(on("seats", "f"), on("seats", "other"))
    as_number, as_text = (ld.clause("seats", "in", value) for value in (1, "1"))
    report = await compared(old, ld.state(ld.flag("f", as_number), ld.flag("other", as_text)))
    assert report.by_name["f"].fixes == [
        "The rules of new read seats as several types. Give them all one."
    ]


async def test_secure_mode_on_one_side_is_a_difference(compared):
    flags = at_launchdarkly()
    report = await compared(flags, flags, old={"secure_mode": True})
    assert (report.same, report.settings) == (
        False,
        ["secure_mode is not the same in old and new."],
    )
    assert (await compared(flags, flags, old={"secure_mode": True}, kind="mobile")).same


async def test_a_flag_that_only_old_hides_is_not_to_be_shown_there(compared):
    (flag,) = (await compared(at_launchdarkly(browser=False), at_launchdarkly())).flags
    assert flag.fixes == ["old hides it from this key, and new does not."]


async def test_nothing_to_compare_is_no_proof(compared):
    with pytest.raises(EdgeError, match="neither environment has a flag that this frontend key"):
        await compared(at_launchdarkly(browser=False), un.document())


async def test_what_no_user_in_the_file_has_is_listed(compared):
    users = [{"userId": "u1", "Plan": "pro"}, {"userId": "u2", "seats": 1}]
    report = await compared(AT_UNLEASH, at_launchdarkly(ld.clause("city", "in", "x")), users=users)
    assert report.lacked_attributes == ["plan", "user.city"]


@pytest.mark.parametrize("api", APIS)
async def test_a_column_is_read_as_the_attribute_that_it_nearly_is(compared, tmp_path, api):
    conditions = cc.user("Email", 28, "a@x"), cc.user("appVersion", 28, "5")
    old = cc.config(f=cc.setting(False, cc.rule(True, *conditions)))
    (file := tmp_path / "users.csv").write_text("USER_ID,EMAIL,APP_VERSION\nu1,a@x,5\n")

    report = await compared(old, cc.config(f=cc.setting(False)), contexts=file, api=api)
    assert (report.verdicts, report.lacked_attributes) == ({"f": "different"}, [])
