"""A disk that a test can really fill: a tiny tmpfs, in a mount namespace of its own."""

import errno
import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path

MAX_MEGABYTES = 256

# The namespace lasts until `cat` ends, which it does when its input is closed or we have gone.
_MOUNT_AND_WAIT = 'mount -t tmpfs -o size="$1"m tmpfs "$0" && echo mounted && exec cat'


@contextmanager
def small_disk(folder, megabytes=2):
    """Gives the path of the disk, or None where this user may not mount one."""
    if shutil.which("unshare") is None:
        yield None
        return

    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", _MOUNT_AND_WAIT]
    command += [folder, str(megabytes)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as holder:
        if holder.stdout.readline():
            yield Path(f"/proc/{holder.pid}/root{folder}")
        else:
            yield None


def fill(path):
    """Makes the file grow until its disk, which must be a small one, has no room left."""
    with path.open("ab", buffering=0) as file:
        for _ in range(MAX_MEGABYTES * 16):
            try:
                file.write(bytes(2**16))
            except OSError as error:
                if error.errno == errno.ENOSPC:
                    return
                raise
    raise AssertionError(f"{path} is not on a small disk")
