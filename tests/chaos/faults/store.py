"""A backup store that fails."""

import asyncio
import fcntl
import json
import os
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from tests.chaos.faults.upstream import outage
from tests.chaos.identity import GUARDED
from tests.chaos.report import Verdict
from tests.chaos.settings import MOVED
from tests.chaos.stores import holds
from tests.support.process import has_ended
from tests.support.small_disk import fill
from tests.support.tools import eventually


async def redis_wiped(rig):
    rig.store.server.kill()
    rig.store.wipes += 1
    rig.publish()
    for instance in rig.instances:
        await _expect_backup_error(rig, instance, "failed to write")
    await rig.launchdarkly_sdks.expect_store_error()
    await rig.store.server.start()


async def redis_flushed(rig):
    """No connection breaks, so only what is read shows it."""
    rig.store.server.run("FLUSHALL")
    rig.store.wipes += 1
    await rig.launchdarkly_sdks.until_current()
    # Backups are written again only with a change, or after a minute.
    rig.publish()


async def redis_frozen(rig):
    with rig.store.server.frozen():
        rig.publish()
        await rig.launchdarkly_sdks.expect_store_error()
        await rig.until_flags_are_current()


async def folder_gone(rig):
    replica = rig.rng.choice(rig.replicas)
    folder = rig.store.folder_of(replica)
    aside = folder.with_name("aside")
    with replica.instance.paused():
        folder.rename(aside)
        folder.write_text("not a folder")

    rig.publish()
    await _expect_backup_error(rig, replica.instance, "failed to write")

    with replica.instance.paused():
        folder.unlink()
        aside.rename(folder)


async def disk_full(rig):
    replica = rig.rng.choice(rig.replicas)
    if rig.store.is_small:
        no_room = _filled(rig)
    else:
        no_room = _drafts_on_dev_full(rig, replica)

    with no_room:
        rig.publish()
        await _expect_backup_error(rig, replica.instance, "No space left on device")
        await rig.until_flags_are_current()

        for backup in rig.store.backups_of(replica):
            try:
                json.loads(backup)
            except ValueError:
                rig.report.fail(Verdict.BACKUP, f"a full disk left the backup {backup[:50]}")


async def kill_during_write(rig):
    """It comes back with every upstream down, so only an intact backup can make it ready."""
    replica = rig.rng.choice(rig.replicas)
    instance = replica.instance
    workers = instance.workers()
    files = rig.store.files_of(replica)
    backup = rig.rng.choice([path for path in files if holds(path.read_bytes(), rig.version)])
    draft = backup.with_suffix(".tmp")

    pipe = await asyncio.to_thread(_block_writes_to, draft)
    try:
        rig.publish()
        await eventually(lambda: _has_open(instance.process, draft))
        instance.kill_main()
    finally:
        os.close(pipe)

    # What the kill would have left in a real file.
    whole = backup.read_bytes()
    draft.unlink()
    draft.write_bytes(whole[: len(whole) // 2])

    await eventually(lambda: all(map(has_ended, workers)))
    await eventually(lambda: instance not in rig.balancer.backends)
    async with outage(rig):
        replica.launch()
        await rig.until_in_service(replica.instance)

        for token in rig.sdk_tokens.in_use:
            if (statuses := await rig.statuses_for(token)) != {200}:
                rig.report.fail(Verdict.ANSWERS, f"the good token {token} got {statuses}")
        for token in list(rig.sdk_tokens.revoked)[-3:]:
            if 200 in await rig.statuses_for(token):
                rig.report.fail(Verdict.TOKENS, f"{token} was let in after a restart")


async def _expect_backup_error(rig, instance, words):
    async def is_shown():
        environments = (await instance.ask("/status")).json["environments"]
        # Their flags come from files, and so have no backup.
        del environments[MOVED], environments[GUARDED]
        return all(words in (status["backup_error"] or "") for status in environments.values())

    what = f"whether /status of {instance.name} says {words!r}"
    await rig.report.expect(Verdict.BACKUP, what, is_shown, True)


@contextmanager
def _filled(rig):
    filler = rig.store.root / "filler"
    # A write that is under way would free the room of the file that it replaces.
    with ExitStack() as locks:
        for other in rig.replicas:
            for backup in rig.store.files_of(other):
                locks.enter_context(_locked(backup))
        fill(filler)
    yield
    filler.unlink()


@contextmanager
def _drafts_on_dev_full(rig, replica):
    drafts = [backup.with_suffix(".tmp") for backup in rig.store.files_of(replica)]
    for draft in drafts:
        with _locked(draft):
            draft.unlink(missing_ok=True)
            draft.symlink_to("/dev/full")
    yield
    for draft in drafts:
        draft.unlink()


@contextmanager
def _locked(backup):
    with backup.with_suffix(".lock").open("ab") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _block_writes_to(draft):
    """Puts a full pipe in the draft's place, as a real write is over too soon to aim at."""
    with _locked(draft):
        draft.unlink(missing_ok=True)
        os.mkfifo(draft)
        pipe = os.open(draft, os.O_RDWR | os.O_NONBLOCK)
        with suppress(BlockingIOError):
            while True:
                os.write(pipe, bytes(4096))
    return pipe


def _has_open(process, path):
    for descriptor in Path(f"/proc/{process.pid}/fd").iterdir():
        with suppress(FileNotFoundError):
            if descriptor.samefile(path):
                return True
    return False
