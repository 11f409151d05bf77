"""Lets a test make time pass, for code that runs in the test's own event loop."""

import asyncio
import functools
import selectors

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


class JumpingLoop(asyncio.SelectorEventLoop):
    """For code that does no I/O: where another loop would wait, its clock jumps."""

    def __init__(self):
        self.now = 0.0
        selector = selectors.DefaultSelector()
        selector.select = self._jump
        super().__init__(selector)

    def time(self):
        return self.now

    def _jump(self, timeout):
        assert timeout is not None, "nothing is left that could wake the loop"
        self.now += timeout
        return []


def in_jumping_loop(test):
    """Runs an async test in a JumpingLoop, where each wait takes exactly as long as it says."""

    @functools.wraps(test)
    def run(*args, **kwargs):
        with asyncio.Runner(loop_factory=JumpingLoop) as runner:
            runner.run(test(*args, **kwargs))

    return run
