"""What pyproject.toml allows, and the scripts that choose the versions for CI to test."""

import os
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement

from tests.support.tools import ROOT


def requirements():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    lines = project["dependencies"] + project["optional-dependencies"]["redis"]
    return {each.name: each.specifier for each in map(Requirement, lines)}


def run_script(name, **variables):
    return subprocess.run(
        [sys.executable, ROOT / ".ci" / name],
        env=os.environ | variables,
        capture_output=True,
        text=True,
        check=True,
    )


@pytest.mark.parametrize(
    ("name", "version", "fault"),
    [
        ("aiohttp", "3.13.3", "some refusals become a 500"),
        ("msgspec", "0.20.0", "some refusals become a 500"),
        ("redis", "5.2.0", "it does not check a certificate's host by default"),
        ("redis", "6.4.0", "it cannot take a plain private CA on Python 3.13"),
    ],
)
def test_a_version_that_is_known_to_fail_is_not_allowed(name, version, fault):
    assert version not in requirements()[name], fault


def test_every_dependency_is_pinned_to_its_lower_bound():
    pins = run_script("lowest_versions.py").stdout.splitlines()
    for name, specifiers in requirements().items():
        (bound,) = (each.version for each in specifiers if each.operator == ">=")
        assert [pin for pin in pins if pin.startswith(f"{name}==")] == [f"{name}=={bound}"]


def fake_python(path, script):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


@pytest.mark.parametrize("newest", ["bin/python3.100", "pyenv/versions/3.100.0/bin/python3"])
def test_the_newest_python_is_found_on_path_and_in_pyenv(tmp_path, newest):
    fake_python(tmp_path / newest, "echo 3 100 0")
    fake_python(tmp_path / "bin/python3.99", "echo 3 99 0")
    fake_python(tmp_path / "bin/python3.101", "exit 127")

    result = run_script("newest_python.py", PATH=f"{tmp_path}/bin", PYENV_ROOT=f"{tmp_path}/pyenv")
    assert result.stdout == f"{tmp_path / newest}\n"
    assert "3.100.0" in result.stderr


def test_it_is_said_when_there_is_no_newer_python(tmp_path):
    result = run_script("newest_python.py", PATH=str(tmp_path), PYENV_ROOT=str(tmp_path))
    assert result.stdout == f"{sys.executable}\n"
    assert "no Python newer" in result.stderr
