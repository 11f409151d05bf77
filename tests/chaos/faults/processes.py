"""What happens to the processes themselves: signals, restarts and a clock that is set."""

import time
from email.utils import parsedate_to_datetime

from tests.chaos.callers import PIPELINE_DEPTH
from tests.chaos.report import Verdict
from tests.support.process import has_ended
from tests.support.vendors import VENDORS

CLOCK_STEPS = [600, 3600, 86_400, 365 * 86_400]


async def lost_worker(rig, *, is_killed):
    instance = rig.rng.choice(rig.instances)
    worker = rig.rng.choice(instance.workers())

    # One that is to be killed is stopped first too, to see which connections it has.
    await instance.stop_worker(worker)
    if is_killed:
        worker.kill()

    rig.publish()
    for vendor in VENDORS:
        await rig.expect_current_flags(instance, vendor)

    async def is_gone():
        return has_ended(worker)

    await rig.report.expect(Verdict.PROCESSES, "whether the worker has gone", is_gone, True)
    await rig.until_in_service(instance)


async def clock_step(rig, *, direction):
    """One replica after the other, so that for a while their clocks disagree."""
    seconds = direction * rig.rng.choice(CLOCK_STEPS)
    for replica in rig.replicas:
        replica.clock.step(seconds)
        for reply in await replica.instance.ask_each("/health"):
            offset = parsedate_to_datetime(reply.header("Date")).timestamp() - time.time()
            assert abs(offset - replica.clock.offset) < min(CLOCK_STEPS) / 2, "it did not step"

        rig.publish()
        await rig.until_backups_are_current()


async def rolling_restart(rig):
    # What is sent behind a request whose reply ends the connection is lost, by HTTP's own rules.
    rig.callers.depth = 1
    await rig.callers.until_each_has_called()
    rig.callers.verdict_on_failure = Verdict.ROLLING

    for replica in rig.replicas:
        rig.publish()
        await rig.shut_down(replica.instance, is_under_load=True)
        replica.launch()
        await rig.until_in_service(replica.instance)

    await rig.callers.until_each_has_called()
    rig.callers.verdict_on_failure = Verdict.SERVING
    rig.callers.depth = PIPELINE_DEPTH
