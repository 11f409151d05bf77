"""Overrides that are set, broken and lifted.

One flag stays switched off throughout the run. The callers check every reply for it, so any fault
that lifts an override is found.
"""

import json
from contextlib import nullcontext

from tests.chaos.faults.upstream import outage
from tests.chaos.flags import KILLED_FLAG, STANDING_OVERRIDES
from tests.chaos.report import Verdict
from tests.chaos.stores import SDK_PREFIX
from tests.support.tools import replace_text
from tests.support.vendors import VENDORS

TESTER = "tester"
PINNED = f"{STANDING_OVERRIDES}pro: {{value: on, users: [{TESTER}]}}\n"
# None stands for a file that is gone.
SLIPS = [None, "pro: {value: on", f"{KILLED_FLAG}: 7\npro: {{value: on, user: [{TESTER}]}}"]


async def set_break_and_lift(rig, *, in_outage):
    """Each step reaches one replica first, as a ConfigMap would."""
    first, second = rig.rng.sample(rig.replicas, 2)
    async with outage(rig) if in_outage else nullcontext():
        for replica in (first, second):
            replace_text(replica.overrides, PINNED)
            await _expect_pinned(rig, replica, True)
            await _expect_pinned_in_redis(rig, True)
            rig.publish()

        slip = rig.rng.choice(SLIPS)
        if slip is None:
            first.overrides.unlink()
        else:
            replace_text(first.overrides, slip)
        await _expect_problems(rig, first, True)
        rig.publish()
        await _expect_pinned(rig, first, True)

        for replica in (first, second):
            await _expect_pinned_in_redis(rig, True)
            replace_text(replica.overrides, STANDING_OVERRIDES)
            await _expect_pinned(rig, replica, False)
        await _expect_problems(rig, first, False)
        await _expect_pinned_in_redis(rig, False)


async def _expect_pinned(rig, replica, is_pinned):
    async def answers():
        replies = []
        for vendor in VENDORS:
            path = f"/api/frontend?userId={TESTER}"
            replies += await replica.instance.ask_each(path, rig.callers.keys[vendor])
        return {b'"pro"' in reply.body for reply in replies}

    what = f"whether {replica.name} pins the flag"
    await rig.report.expect(Verdict.OVERRIDES, what, answers, {is_pinned})


async def _expect_pinned_in_redis(rig, is_pinned):
    async def is_targeted():
        flag = json.loads(rig.store.server.run("HGET", f"{SDK_PREFIX}:features", "pro"))
        return bool(flag["targets"])

    if rig.store.sdk_redis_prefix:
        await rig.report.expect(Verdict.OVERRIDES, "whether Redis has it", is_targeted, is_pinned)


async def _expect_problems(rig, replica, has_problems):
    async def shown():
        metric = replica.instance.metric
        return {bool(await metric("edge_override_problems", environment=name)) for name in VENDORS}

    what = f"whether {replica.name} shows a problem"
    await rig.report.expect(Verdict.OVERRIDES, what, shown, {has_problems})
