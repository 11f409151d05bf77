"""Calls between two processes, when the other end fails, is slow or has gone."""

import asyncio
import socket
from types import SimpleNamespace

import pytest

from edge.app.channel import Channel
from edge.app.worker_process import WorkerProcess
from edge.errors import RefusalError
from edge.tasks import cancel_and_wait


class Remote:
    def __init__(self):
        self.has_begun = asyncio.Event()
        self.may_answer = asyncio.Event()

    async def refuse(self):
        raise RefusalError(429, "too many")

    async def crash(self):
        raise KeyError("a secret")

    async def wait(self):
        self.has_begun.set()
        await self.may_answer.wait()
        return "done"


@pytest.fixture
async def ends():
    remote = Remote()
    near, far = [Channel(*await asyncio.open_connection(sock=end)) for end in socket.socketpair()]
    serving = [asyncio.create_task(near.serve(None)), asyncio.create_task(far.serve(remote))]
    yield SimpleNamespace(channel=near, remote=remote, hang_up=serving[1].cancel)
    remote.may_answer.set()
    await cancel_and_wait(serving)


@pytest.mark.parametrize(("method", "status"), [(Remote.refuse, 429), (Remote.crash, 500)])
async def test_a_failure_is_raised_at_the_calling_end(ends, method, status):
    with pytest.raises(RefusalError) as refusal:
        await ends.channel.call(method)
    assert refusal.value.status == status
    assert "secret" not in str(refusal.value)


async def test_a_call_ends_when_the_other_end_goes(ends):
    call = asyncio.create_task(ends.channel.call(Remote.wait))
    await ends.remote.has_begun.wait()
    ends.hang_up()
    with pytest.raises(ConnectionError):
        await call


async def test_the_answer_to_a_call_that_was_given_up_harms_no_other(ends):
    call = asyncio.create_task(ends.channel.call(Remote.wait))
    await ends.remote.has_begun.wait()
    await cancel_and_wait([call])
    ends.remote.may_answer.set()
    assert await ends.channel.call(Remote.wait) == "done"


async def test_a_worker_that_fails_to_take_a_change_is_killed(ends):
    kills = []
    worker = WorkerProcess(SimpleNamespace(kill=lambda: kills.append("kill")), ends.channel)
    assert await worker.begin_call(Remote.crash) is False
    assert kills == ["kill"]
