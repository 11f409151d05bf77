import random

import pytest

from edge.dialects.launchdarkly import read_context
from edge.dialects.unleash import from_body
from edge.engine.scope import Scope
from edge.engine.types import Context
from edge.engine.words import wording
from edge.engine.words.explain import Explainer
from tests.fuzz.targets import GENERATORS
from tests.support import configcat as cc
from tests.support import launchdarkly as ld
from tests.support.engine import NOW, compiled
from tests.support.unleash import constraint, document, feature, rollout, when
from tests.vendors import (
    test_configcat,
    test_launchdarkly_against_sdk,
    test_unleash_against_yggdrasil,
)

ADMIN = {"admin_key": "admin"}
CONTEXTS = {
    "unleash": lambda rng: from_body(test_unleash_against_yggdrasil.random_context(rng)),
    "launchdarkly": lambda rng: read_context(test_launchdarkly_against_sdk.random_context(rng)),
    "configcat": lambda rng: {
        name: rng.choice(test_configcat.GIVEN) for name in ("x", "y", "Email", "Identifier")
    },
}


@pytest.mark.parametrize("vendor", GENERATORS)
def test_explain_agrees_with_the_compiled_path(vendor):
    for seed in range(15):
        rng = random.Random(seed)
        snapshot = compiled(vendor, GENERATORS[vendor](rng))
        assert all(map(wording.rules, snapshot.flags.values()))
        for _ in range(10):
            context = Context(CONTEXTS[vendor](rng), NOW, rng.random())
            explainer = Explainer(snapshot, context, (), "test")
            served = snapshot.views.get(Scope()).decisions(context)
            for flag in snapshot.visible(Scope()):
                story, decision = explainer.explain(flag.key), served[flag.key.name]
                assert (story.value, story.variant, story.reason) == (
                    decision.value,
                    decision.variant,
                    decision.reason,
                )
                assert story.steps


async def told(edge, **asked):
    (story,) = (
        await edge.post(
            "/admin/explain", "Bearer admin", {"environment": "main", "flag": "f", **asked}
        )
    ).json["decisions"]
    return [(step["holds"], step["text"]) for step in story["steps"]], story["hints"]


async def test_each_rule_with_the_actual_value_the_bucket_and_a_slip(serve):
    strategies = [
        when(constraint("email", "IN", list("abcdefg"))),
        when(constraint("seats", "NUM_GT", "5")),
        rollout(70, "gr1", "userId"),
    ]
    edge = await serve(document(feature("f", *strategies)), server=ADMIN)
    steps, hints = await told(edge, context={"targetingKey": "123", "Email": "a", "seats": "many"})
    assert steps == [
        (False, "strategy 1 (default)"),
        (False, 'constraint email IN "a", "b", "c", "d", "e" and 2 more; email is missing'),
        (False, "strategy 2 (default)"),
        (
            False,
            'constraint seats NUM_GT "5"; seats is "many", '
            "which does not parse as the type that this needs",
        ),
        (False, "strategy 3 (flexibleRollout)"),
        (False, "in the first 70 % by userId; the bucket is at 72 %"),
        (None, "no rule matched, so the default applies"),
    ]
    assert hints == ['Did you mean "email"? You sent "Email".']
    assert (await told(edge, url=f"{edge.url}/api/frontend?properties%5Bemail%5D=A"))[1] == [
        'Did you mean "a"? You sent "A" as email.'
    ]


async def test_segments_are_followed_in_the_vendors_words(serve):
    flags = ld.state(ld.flag("f", ld.in_segment("s")), segments=[ld.segment("s", included=["u1"])])
    edge = await serve(flags, {"vendor": "launchdarkly"}, server=ADMIN)
    steps, _ = await told(
        edge, url=f"/sdk/evalx/id/contexts/{ld.encoded(ld.USER)}?withReasons=true"
    )
    assert steps[-3:] == [
        (None, "segment s gave true:"),
        (True, "included"),
        (True, 'clause user.key in "u1"; user.key is "u1"'),
    ]
    edge = await serve(
        cc.config(f=cc.setting(1, cc.rule(2, cc.user("Email", 28, "a")))),
        {"vendor": "configcat"},
        server=ADMIN,
    )
    assert (await told(edge, context={"email": "a"}))[0][1] == (
        True,
        'comparator Email EQUALS "a"; Email is "a"',
    )


async def test_without_an_admin_key_there_is_no_console_and_no_explain(serve):
    edge = await serve(document())
    statuses = [await edge.code("/console"), (await edge.post("/admin/explain", "server")).status]
    assert statuses == [404, 404]
