"""Flags at Unleash, and a copy at LaunchDarkly with each of the slips that a move invites."""

from copy import deepcopy

from tests.support import launchdarkly as ld
from tests.support import unleash as un


def shares(*percents):
    weights = [
        {"variation": number, "weight": round(percent * 1000)}
        for number, percent in enumerate(percents)
    ]
    return {"rollout": {"variations": weights}}


AT_UNLEASH = un.document(
    un.feature("banner", un.when(variants=[un.variant("sale")]), enabled=False),
    un.feature("colour", un.when(variants=[un.variant("blue")])),
    un.feature("team-plan", un.when(un.constraint("seats", "NUM_GTE", "10"))),
    un.feature("reviews"),
    un.feature("checkout", un.rollout(25)),
    un.feature("search", un.PRO),
)

AT_LAUNCHDARKLY_AS_COPIED = ld.state(
    ld.flag("banner", on=False, variations=["none", "sale"]),
    ld.flag("colour", variations=["grey", "blue"]),
    ld.flag("team-plan", ld.clause("seats", "greaterThanOrEqual", 10)),
    ld.flag("reviews", browser=False),
    ld.flag("checkout", fallthrough=shares(75, 25)),
    ld.flag("search", ld.clause("plan", "in", "pro")),
)

AT_LAUNCHDARKLY_MENDED = deepcopy(AT_LAUNCHDARKLY_AS_COPIED)
AT_LAUNCHDARKLY_MENDED["flags"]["reviews"] = ld.flag("reviews", version=2)
