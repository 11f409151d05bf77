"""The flags that the stubs serve, and what a right answer is."""

import orjson

from tests.support import configcat, launchdarkly, long_lists, unleash

NAMES = [f"flag-{number}" for number in range(6)]

BIG_SEGMENT = "big"
MEMBERS_FLAG = "members"
"""It rests on LaunchDarkly's big segment, and only mobile and server keys see it."""
ON_AND_OFF_MEMBER = "in-at-odd-versions"

ORG = "acme"
ORG_FLAG = "of-the-org"
"""At LaunchDarkly, it is on in that org alone."""
LISTED_FLAG = "listed"
"""While there is a long list, it is on for those in it."""
LONG_LIST = 100_000

KILLED_FLAG = "killed"
"""It is on at every vendor, and overridden to be off. So no right answer lists it."""
STANDING_OVERRIDES = f"{KILLED_FLAG}: off\n"

MOVED_FLAGS = unleash.document(unleash.feature("pro", unleash.PRO))
GUARDED_FLAGS = unleash.document(unleash.feature("pro", unleash.PRO), unleash.feature(KILLED_FLAG))
BORROWED_PREFIXES = ["flag-", ORG_FLAG, LISTED_FLAG]


def flags_at(vendor, version, *, has_long_list=False):
    """Every flag's value names the version, but for those that are on for some users alone."""
    flags = _usual_flags_at(vendor, version)
    if not has_long_list:
        return flags

    ids = [*map(long_lists.id_of, range(LONG_LIST)), member_of(version)]
    more = long_lists.with_segment(vendor, ids, version=version, users=[LISTED_FLAG])
    for name in ("features", "segments", "s"):
        if isinstance(flags.get(name), list):
            flags[name] += more[name]
    for name in ("flags", "segments", "f"):
        if isinstance(flags.get(name), dict):
            flags[name] |= more[name]
    return flags


def _usual_flags_at(vendor, version):
    text = f"v{version}"
    if vendor == "unleash":
        strategy = unleash.when(variants=[unleash.variant("v", 1000, "string", text)])
        features = [unleash.feature(name, strategy) for name in NAMES]
        return unleash.document(
            *features, unleash.feature(KILLED_FLAG), unleash.feature("pro", unleash.PRO)
        )

    if vendor == "launchdarkly":
        flags = [launchdarkly.flag(name, value=text, version=version) for name in NAMES]
        pro = launchdarkly.flag("pro", launchdarkly.clause("plan", "in", "pro"))
        members = launchdarkly.flag(
            MEMBERS_FLAG, launchdarkly.in_segment(BIG_SEGMENT), browser=False
        )
        org = launchdarkly.flag(ORG_FLAG, launchdarkly.clause("key", "in", ORG, contextKind="org"))
        return launchdarkly.state(
            *flags,
            pro,
            members,
            org,
            launchdarkly.flag(KILLED_FLAG),
            segments=[launchdarkly.big_segment(BIG_SEGMENT)],
        )

    pro = configcat.setting(False, configcat.rule(True, configcat.user("plan", 28, "pro")))
    settings = dict.fromkeys(NAMES, configcat.setting(text)) | {
        KILLED_FLAG: configcat.setting(True)
    }
    return configcat.config(pro=pro, **settings)


def member_of(version):
    """A user who is in the big segment, and in any long list, at this version alone."""
    return f"member-{version}"


def member_changes_at(version):
    changes = {"include": [member_of(version)], "drop": [member_of(version - 1)]}
    changes["include" if version % 2 else "drop"].append(ON_AND_OFF_MEMBER)
    return changes


def path_for(user):
    """Users are numbers, and the odd ones have the pro plan."""
    plan = "pro" if user % 2 else f"p{user}"
    return f"/api/frontend?userId=u{user}&plan={plan}"


def version_in(body, user):
    """The version for which this answer is the right one, or None if it is right for none."""
    try:
        toggles = orjson.loads(body)["toggles"]
        names = [toggle["name"] for toggle in toggles]
        [value] = {toggle["variant"]["payload"]["value"] for toggle in toggles[: len(NAMES)]}
    except (ValueError, KeyError):
        return None

    expected_names = [*NAMES, "pro"] if user % 2 else NAMES
    if names != expected_names:
        return None
    return int(value.removeprefix("v"))
