"""Two environments, "old" and "new", as a team has while it changes vendor."""

import json

import pytest

from edge.cli.compare import Options, compare
from edge.config.build import Builder
from tests.support.fixtures import environment
from tests.support.tools import eventually, replace_text

COMPARED = {"compare_with": "new", "compare_share": 1}
NO_KEYS = {"frontend_keys": [], "mobile_keys": [], "backend_keys": []}


def vendor_of(payload):
    if "features" in payload:
        return "unleash"
    return "launchdarkly" if "flags" in payload else "configcat"


def borrowing(*flags, **more):
    return {"borrow": {"from": "old", "flags": list(flags), **more}}


class Pair:
    """Their flag files and settings. The usual keys are old's until they are moved."""

    def __init__(self, folder, old_flags, new_flags):
        self._folder = folder
        self._vendors = {"old": vendor_of(old_flags), "new": vendor_of(new_flags)}
        for name, payload in (("old", old_flags), ("new", new_flags)):
            (folder / f"{name}.json").write_text(json.dumps(payload))

    def environments(self, *, old=None, new=None, moved=False):
        tables = []
        for name, settings in (("old", old), ("new", new)):
            keys = {} if moved == (name == "new") else NO_KEYS
            source = {"vendor": self._vendors[name], "file": str(self._folder / f"{name}.json")}
            tables.append(environment(name=name, **source, **keys | (settings or {})))
        return tables


@pytest.fixture
def start_pair(start, tmp_path):
    """The instance's `reconfigure` takes the same settings, and `publish` changes the flags."""

    async def start_pair(old_flags, new_flags, *, server=None, **settings):
        pair = Pair(tmp_path, old_flags, new_flags)
        server = {"admin_key": "admin", **(server or {})}
        edge = await start(*pair.environments(**settings), server=server)

        async def publish(name, payload):
            served = edge.edge.state.environments[name]
            before = served.snapshot
            replace_text(tmp_path / f"{name}.json", json.dumps(payload))
            await eventually(lambda: served.snapshot is not before)
            # It is held until streams have been told.
            async with edge.edge.workers.change_lock:
                pass

        edge.publish = publish
        edge.reconfigure = lambda **given: edge.reload(*pair.environments(**given), server=server)
        return edge

    return start_pair


@pytest.fixture
def compared(tmp_path):
    """The report of `flag-edge compare`, which also has `by_name` and `verdicts`."""

    async def compared(old_flags, new_flags, *, old=None, new=None, users=None, **options):
        environments = Pair(tmp_path, old_flags, new_flags).environments(old=old, new=new)
        config = Builder(tmp_path).config({"environments": environments})
        if users is not None:
            options["contexts"] = tmp_path / "users.jsonl"
            options["contexts"].write_text("\n".join(map(json.dumps, users)))

        report = await compare(config, Options(old="old", new="new", **options))
        report.by_name = {flag.flag: flag for flag in report.flags}
        report.verdicts = {flag.flag: flag.verdict for flag in report.flags}
        return report

    return compared
