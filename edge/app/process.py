"""What each serving process sets up for itself."""

import asyncio
import gc
import resource
import sys
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

import uvloop

from edge import logs
from edge.config.model import Config
from edge.config.show import secrets_of

# While a thread compiles, the loop waits this long each time that it wants the interpreter back.
SWITCH_SECONDS = 0.0005
# Snapshots are large and have no cycles, so looking through them often only stalls requests.
GC_THRESHOLDS = (10_000, 2, 50)


def set_up_logs(config: Config) -> None:
    logs.configure(config.server.log_format, config.server.log_level, secrets_of(config))


def run(main: Coroutine[Any, Any, None]) -> None:
    sys.setswitchinterval(SWITCH_SECONDS)
    gc.freeze()
    gc.set_threshold(*GC_THRESHOLDS)
    with suppress(ValueError, OSError):
        # Each stream is an open file, and the usual soft limit is 1,024.
        most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with asyncio.Runner(loop_factory=uvloop.new_event_loop) as runner:
        runner.run(main)
