"""What a process keeps back, and gives back, when descriptors or memory run short."""

import asyncio

from edge import memory
from edge.metrics import Metrics
from edge.server.load.capacity import Capacity
from tests.support.tools import eventually


def test_the_operations_port_cannot_use_up_what_is_kept_back_for_the_sync(monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (1024, 1024))
    capacity = Capacity(Metrics())
    bounds = [
        capacity.max_connections(on_operations_port=is_operations)
        for is_operations in (False, True)
    ]
    assert bounds == [896, 32]


async def test_a_shortage_hands_freed_memory_back(monkeypatch):
    loop = asyncio.get_running_loop()
    is_released = asyncio.Event()
    monkeypatch.setattr(memory, "release_freed", lambda: loop.call_soon_threadsafe(is_released.set))
    Capacity(Metrics()).report_memory_shortage("requests are refused")
    await eventually(is_released.is_set)
