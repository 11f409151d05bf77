"""Probes `/ready` for the balancer, and checks that a replica in service never fails that."""

import asyncio
import time

from tests.chaos.report import Verdict
from tests.support.balancer import Route
from tests.support.connection import BROKEN, Connection

PROBE_INTERVAL = 0.2


async def keep_probing(rig, replica):
    """As a kubelet does: straight to the replica, on a new connection each time."""
    while True:
        instance = replica.instance
        had_to_be_ready = instance.must_be_ready
        route = Route(instance, opened_at=time.monotonic())
        connection = Connection()
        try:
            await connection.open(instance.port)
            route.source_port = connection.local_port
            outcome = await connection.ask("/ready")
            is_ready = outcome.status == 200
        except BROKEN as error:
            outcome = error
            is_ready = False
        finally:
            connection.close()

        rig.balancer.note_probe(instance, is_ready=is_ready)
        must_be_ready = had_to_be_ready and instance.must_be_ready
        if must_be_ready and not is_ready and not instance.may_fail(route):
            rig.report.fail(Verdict.SERVING, f"/ready of {instance.name} gave {outcome!r}")
        await asyncio.sleep(PROBE_INTERVAL)
