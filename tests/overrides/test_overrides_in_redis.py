"""Replicas that share a real Redis, while only some have an override."""

import pytest

from edge.sync.launchdarkly import override_holds
from tests.support.launchdarkly import flag, patch, state
from tests.support.overrides import OverridesFile
from tests.support.sdk_store import stored
from tests.support.tools import becomes


def vendors(version):
    return flag("a", value=f"v{version}", variations=["x", f"v{version}", "y"], version=version)


@pytest.fixture
def replica(start_on_redis, new_stub, tmp_path, monkeypatch):
    """Each has a file and an upstream of its own."""
    monkeypatch.setattr(override_holds, "HOLD_MILLISECONDS", 600_000)

    async def replica(text="{}", version=1):
        stub = await new_stub()
        file = OverridesFile(tmp_path / f"{stub.port}.yaml")
        file.write(text)
        edge = await start_on_redis(stub, state(vendors(version)), **file.setting)
        edge.stub = stub
        edge.override = lambda text: file.apply(text, edge)
        return edge

    return replica


@pytest.fixture
def in_redis(redis):
    """The value that everyone gets, and its version."""

    def in_redis():
        item = stored(redis).get("a")
        return item and (item["variations"][item["fallthrough"]["variation"]], item["version"])

    return in_redis


async def leaves_alone(edge):
    async def differing():
        return (await edge.status())["sdk_store"]["differing_items"]

    await becomes(differing, 1)


async def test_an_override_stays_while_any_replica_has_it(replica, in_redis):
    first, second = await replica(), await replica()
    await first.stub.stop()
    await first.override("a: x")
    await becomes(in_redis, ("x", 2))

    # A replica without the file does not switch it back on, however new its flags are.
    second.stub.push(patch(vendors(9)))
    await becomes(lambda: second.metric("edge_syncs_total", result="updated"), 2)
    await leaves_alone(second)
    assert in_redis() == ("x", 2)

    await second.override("a: x")
    await becomes(in_redis, ("x", 10))
    await first.override("{}")
    await leaves_alone(first)
    assert in_redis() == ("x", 10)

    await second.override("{}")
    await becomes(lambda: in_redis()[0], "v9")
    assert in_redis()[1] > 10


async def test_a_changed_override_is_written_by_the_first_replica_to_see_it(replica, in_redis):
    first, second = await replica("a: x"), await replica("a: x")
    await becomes(in_redis, ("x", 2))
    await first.override("a: y")
    await leaves_alone(second)
    assert in_redis() == ("y", 3)


async def test_a_replica_with_older_flags_can_switch_one_off_and_never_takes_it_back(
    replica, in_redis
):
    newer = await replica(version=5)
    await becomes(in_redis, ("v5", 5))
    await newer.edge.stop()

    older = await replica("a: {value: x, users: [u1]}", version=1)
    await leaves_alone(older)
    assert in_redis() == ("v5", 5)
    await older.override("a: x")
    await becomes(in_redis, ("x", 6))
    await older.override("{}")
    await becomes(in_redis, ("v5", 7))


async def test_an_override_for_some_gives_way_to_one_for_everyone(replica, in_redis):
    await replica("a: {value: y, users: [u1]}")
    await becomes(in_redis, ("v1", 2))
    await replica("a: x")
    await becomes(in_redis, ("x", 3))


async def test_an_override_for_some_gives_way_to_newer_rules(replica, in_redis):
    pinning = await replica("a: {value: y, users: [u1]}")
    await becomes(in_redis, ("v1", 2))
    await replica(version=2)
    await leaves_alone(pinning)
    assert in_redis() == ("v2", 3)


async def test_the_vendors_next_change_gets_through_after_a_restart(replica, in_redis):
    first = await replica()
    for text, expected in [("a: x", ("x", 2)), ("{}", ("v1", 3))]:
        await first.override(text)
        await becomes(in_redis, expected)
    await first.edge.stop()

    await replica(version=2)
    await becomes(lambda: in_redis()[0], "v2")


async def test_the_override_of_a_replica_that_has_gone_is_lifted(replica, in_redis, redis):
    first, second = await replica("a: x"), await replica()
    await leaves_alone(second)
    await first.edge.stop()

    (hold,) = redis.run("KEYS", "ld:flag_edge:1:held_by:*")
    assert redis.run("PTTL", hold) > 0
    redis.run("PEXPIRE", hold, 1)
    await becomes(in_redis, ("v1", 3))


async def test_a_wiped_store_gets_the_override_again(replica, in_redis, redis):
    await replica("a: x")
    await replica()
    redis.run("FLUSHALL")
    await becomes(in_redis, ("x", 2))
