"""A backup folder on a file system that really fills up."""

import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.tools import becomes, eventually, program, running
from tests.support.vendors import flags_on, upstream

pytestmark = pytest.mark.slow


@pytest.fixture
def small_disk(tmp_path):
    """64 KB, mounted in a namespace of its own: that needs no root, and ends with its process."""
    folder = tmp_path / "disk"
    folder.mkdir()
    script = 'mount -t tmpfs -o size=64k tmpfs "$0" && echo mounted && exec sleep 600'
    command = [program("unshare"), "--map-root-user", "--mount", "sh", "-c", script, folder]

    with running(command, stdout=subprocess.PIPE) as process, process.stdout:
        if not process.stdout.readline():
            pytest.skip("this machine does not let a user mount a file system")
        yield Path(f"/proc/{process.pid}/root{folder}")


async def test_a_full_disk_keeps_the_old_backup_and_gets_its_space_back(start, stub, small_disk):
    async def backup_error():
        return (await edge.status())["backup_error"]

    backup = {"directory": str(small_disk)}
    stub.document = flags_on("unleash", "old")
    edge = await start(upstream("unleash", stub), backup=backup)
    await eventually(lambda: list(small_disk.glob("*.json")))
    free_bytes = shutil.disk_usage(small_disk).free

    stub.document = flags_on("unleash", *(f"flag-{number}" for number in range(2000)))
    assert "No space left" in await eventually(backup_error)
    await edge.edge.stop()
    await becomes(lambda: shutil.disk_usage(small_disk).free, free_bytes)

    await stub.stop()
    restarted = await start(upstream("unleash", stub), backup=backup)
    assert await restarted.enabled() == ["old"]
