"""Tells an upstream of this instance, so that it is listed beside the apps."""

import asyncio
import logging
from collections.abc import Callable

from edge.errors import SyncError
from edge.sync.client import UpstreamClient
from edge.vendors.base import Call

log = logging.getLogger(__name__)

# Each registration also moves the time at which the upstream last saw this instance.
INTERVAL = 300
_WAIT_FOR_FLAGS = 1


async def keep_registered(
    client: UpstreamClient, call: Call, *, is_live: Callable[[], bool]
) -> None:
    """Runs until it is cancelled. Nothing depends on it, so a failure only waits for the next."""
    while True:
        await asyncio.sleep(_WAIT_FOR_FLAGS)
        if not is_live():
            continue

        try:
            await client.fetch(call)
        except SyncError as error:
            log.debug("registering with the upstream failed: %s", error)
        await asyncio.sleep(INTERVAL)
