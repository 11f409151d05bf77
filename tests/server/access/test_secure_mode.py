"""A hash that worked before keys moved to another vendor works after it, and opens no more."""

import hmac
from itertools import permutations

import pytest

from edge.config.build import Builder
from edge.config.show import secrets_of
from edge.errors import ConfigError
from tests.support import launchdarkly as ld
from tests.support import unleash as un
from tests.support.fixtures import environment
from tests.support.pairs import borrowing
from tests.support.sdk_requests import FLAGS, requests_of
from tests.support.vendors import VENDORS

SIGNING_KEY = "servers-secret"
SECURE = {"secure_mode": True, "secure_mode_keys": [SIGNING_KEY]}
SIGNED_FOR_LAUNCHDARKLY = SECURE | {"secure_mode_vendor": "launchdarkly"}
FOR_ACME = ld.state(ld.flag("acme-only", ld.clause("key", "in", "acme", contextKind="org")))


def hash_of(text):
    return hmac.digest(SIGNING_KEY.encode(), text.encode(), "sha256").hex()


def in_org(org, user="me"):
    return {"kind": "multi", "user": {"key": user}, "org": {"key": org}}


async def statuses_for(edge, context, signed):
    """On each kind of route that takes a context of LaunchDarkly's."""
    query = f"?h={hash_of(signed)}"
    encoded = ld.encoded(context)
    ofrep = await edge.post(f"/ofrep/v1/evaluate/flags{query}", "web", {"context": context})
    return {
        ofrep.status,
        await edge.code(f"/sdk/evalx/web/contexts/{encoded}{query}"),
        await edge.code(f"/eval/web/{encoded}{query}"),
        await edge.code(f"/sdk/poll/eval/{encoded}{query}", "web"),
        await edge.code(f"/sdk/stream/eval/{encoded}{query}", "web"),
    }


@pytest.mark.parametrize("new_vendor", VENDORS)
async def test_a_move_changes_neither_answer_for_a_borrowed_org_flag(start_pair, new_vendor):
    edge = await start_pair(FOR_ACME, FLAGS[new_vendor], old=SECURE, new=SECURE)

    async def answers():
        return [
            await statuses_for(edge, in_org("acme"), "org:acme:user:me"),
            await statuses_for(edge, in_org("acme"), "me"),
            await statuses_for(edge, in_org("acme"), "org:other:user:me"),
            await statuses_for(edge, {"kind": "org", "key": "acme"}, "org:acme"),
            await statuses_for(edge, {"kind": "org", "key": "acme"}, "acme"),
            await statuses_for(edge, ld.USER, "u1"),
        ]

    expected = [{200}, {400}, {400}, {200}, {400}, {200}]
    assert await answers() == expected
    await edge.reconfigure(moved=True, old=SECURE, new=SECURE | borrowing("acme-only"))
    assert await answers() == expected

    path = f"/sdk/evalx/web/contexts/{ld.encoded(in_org('acme'))}?h={hash_of('org:acme:user:me')}"
    assert (await edge.get(path)).json["acme-only"]["value"] is True


async def test_once_nothing_is_borrowed_either_hash_opens_only_that_user(start_pair):
    edge = await start_pair(FOR_ACME, FLAGS["unleash"], new=SIGNED_FOR_LAUNCHDARKLY, moved=True)
    assert await statuses_for(edge, in_org("acme"), "org:acme:user:me") == {200}
    assert await statuses_for(edge, in_org("acme"), "me") == {200}
    assert await statuses_for(edge, in_org("acme", user="you"), "org:acme:user:me") == {400}


@pytest.mark.parametrize(
    ("vendor", "settings"),
    [
        ("unleash", {}),
        ("configcat", {}),
        ("launchdarkly", {"secure_mode_vendor": "unleash"}),
        ("launchdarkly", {"secure_mode_vendor": "unleash"} | borrowing("half")),
    ],
)
async def test_a_user_whose_id_has_colons_cannot_pose_as_another(start_pair, vendor, settings):
    edge = await start_pair(FLAGS["unleash"], FLAGS[vendor], new=SECURE | settings, moved=True)
    poses = {"guest:42": {"kind": "guest", "key": "42"}, "org:x:user:42": in_org("x", user="42")}
    for own_id, context in poses.items():
        assert await statuses_for(edge, {"kind": "user", "key": own_id}, own_id) == {200}
        assert await statuses_for(edge, context, own_id) == {400}


@pytest.mark.parametrize("names_vendor", [False, True])
@pytest.mark.parametrize(("old", "new"), list(permutations(VENDORS, 2)))
async def test_each_sdks_hash_outlasts_each_step_of_a_move(start_pair, old, new, names_vendor):
    edge = await start_pair(FLAGS[old], FLAGS[new], old=SECURE, new=SECURE)
    settings = SECURE | {"secure_mode_vendor": old} if names_vendor else SECURE

    async def statuses(signed):
        found = set()
        for request in requests_of("u1"):
            request.url += f"{'&' if '?' in request.url else '?'}h={hash_of(signed)}"
            found.add((await request.send(edge)).status)
        return found

    for moved, borrowed in [(False, {}), (True, borrowing("half")), (True, {})]:
        await edge.reconfigure(moved=moved, old=SECURE, new=settings | borrowed)
        assert (await statuses("u1"), await statuses("u2")) == ({200}, {400})


async def test_a_caller_with_no_id_keeps_the_hash_that_launchdarkly_needed(start_pair):
    edge = await start_pair(FOR_ACME, FLAGS["unleash"], old=SECURE, new=SECURE)
    for moved, borrowed in [(False, {}), (True, borrowing("acme-only")), (True, {})]:
        await edge.reconfigure(moved=moved, old=SECURE, new=SIGNED_FOR_LAUNCHDARKLY | borrowed)
        assert await edge.code(f"/api/frontend?h={hash_of('anonymous')}", "web") == 200
        assert await edge.code(f"/api/frontend?userId=u&h={hash_of('anonymous')}", "web") == 400


@pytest.mark.parametrize("side", ["old", "new"])
async def test_an_identity_that_a_setting_takes_from_elsewhere_is_covered_too(start_pair, side):
    settings = {"old": dict(SECURE), "new": SECURE | borrowing("lent")}
    settings[side]["attributes"] = {"userId": {"from": "account"}}
    flags = un.document(un.feature("lent"))
    edge = await start_pair(flags, flags, moved=True, **settings)

    assert await edge.enabled(f"userId=me&account=me&h={hash_of('me')}") == ["lent"]
    for query in ("userId=me&account=you", "userId=you&account=me"):
        answer = await edge.get(f"/api/frontend?{query}&h={hash_of('me')}", "web")
        assert (answer.status, "does not cover" in answer.text) == (400, True)


@pytest.mark.parametrize(
    ("settings", "no_id"), [(SECURE, ""), (SIGNED_FOR_LAUNCHDARKLY, "anonymous")]
)
async def test_an_id_cannot_be_slipped_in_under_another_sdks_name(start_pair, settings, no_id):
    edge = await start_pair(FOR_ACME, FLAGS["unleash"], new=settings, moved=True)
    query = f"?h={hash_of(no_id)}"
    answers = [
        await edge.post(f"/ofrep/v1/evaluate/flags{query}", "web", {"context": {"userId": "you"}}),
        await edge.post(f"/api/web/eval-all{query}", json={"user": {"targetingKey": "you"}}),
    ]
    assert [answer.status for answer in answers] == [400, 400]


async def test_a_key_for_hashes_opens_nothing_and_is_a_secret(serve):
    edge = await serve(FLAGS["unleash"], SECURE)
    assert await edge.code("/api/client/features", SIGNING_KEY) == 401
    assert SIGNING_KEY in secrets_of(edge.edge.state.config)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"secure_mode_keys": ["k"]}, "needs secure_mode"),
        ({"secure_mode_vendor": "unleash"}, "needs secure_mode"),
        ({"secure_mode": True, "secure_mode_keys": ["web"]}, "which are secret"),
    ],
)
def test_a_bad_setting_is_refused(tmp_path, settings, message):
    with pytest.raises(ConfigError, match=message):
        Builder(tmp_path).config({"environments": [environment(file="f", **settings)]})
