"""Finding programs and public test files, starting processes, and waiting."""

import asyncio
import inspect
import os
import shutil
import socket
import subprocess
import time
import urllib.error
import urllib.request
from contextlib import contextmanager
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
JS = ROOT / "tests/e2e/js"
CONFORMANCE = Path(os.environ.get("CONFORMANCE_DIR") or ROOT.parent / "shared/conformance")


def conformance(vendor):
    if not (CONFORMANCE / vendor).is_dir():
        pytest.skip(f"the public test files for {vendor} are absent; set CONFORMANCE_DIR")
    return CONFORMANCE / vendor


def program(name, *more_folders):
    folders = [*map(str, more_folders), os.environ["PATH"], str(ROOT / ".tools"), "/usr/sbin"]
    return shutil.which(name, path=os.pathsep.join(folders)) or pytest.skip(
        f"{name} is not installed"
    )


def npm_package(name):
    if not (JS / "node_modules" / name).is_dir():
        pytest.skip(
            f"the npm package {name} is not installed; `make test` installs it if npm is there"
        )
    return JS / "node_modules" / name


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


@contextmanager
def running(command, **options):
    process = subprocess.Popen([str(part) for part in command], stdin=subprocess.DEVNULL, **options)
    try:
        yield process
    finally:
        process.terminate()
        try:
            process.wait(15)
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()


def wait_for_http(url, process, timeout=60):
    deadline = time.monotonic() + timeout
    while True:
        try:
            return urllib.request.urlopen(url, timeout=2).read()
        except OSError:
            assert process.poll() is None, f"{process.args} exited with {process.returncode}"
            assert time.monotonic() < deadline, f"{url} did not come up"
            time.sleep(0.05)


async def eventually(probe, timeout=10):
    """Waits until `probe` gives something true, and returns that."""
    deadline = time.monotonic() + timeout
    while True:
        result = probe()
        if inspect.isawaitable(result):
            result = await result
        if result:
            return result
        assert time.monotonic() < deadline, f"still {result!r} after {timeout} s"
        await asyncio.sleep(0.02)


async def becomes(probe, expected, timeout=10):
    seen = []

    async def matches():
        result = probe()
        seen[:] = [await result if inspect.isawaitable(result) else result]
        return seen[0] == expected

    try:
        await eventually(matches, timeout)
    except AssertionError:
        assert seen == [expected]
        raise
