"""Lets a test make time pass, for an instance that runs in the test's own event loop."""

import asyncio

import pytest


class Clock:
    """Puts the loop's clock forward. Its timers feel that, and `time.monotonic` does not.

    Give the instance a timeout too long to be reached by waiting. Then it runs out when the test
    says so, and never because the machine was busy.
    """

    def __init__(self, loop):
        self._skipped = 0
        real_time = loop.time
        loop.time = lambda: real_time() + self._skipped

    async def advance(self, seconds, step=1):
        """Goes in steps, as a timer that repeats fires only once in each."""
        for _ in range(seconds // step):
            self._skipped += step
            # This timer comes after all that are now due, so they have run when it ends.
            await asyncio.sleep(0.001)


@pytest.fixture
async def clock():
    return Clock(asyncio.get_running_loop())
