"""The two promises: what was released stays, and every backup format can still be opened."""

import json

import pytest

from tests.support.tools import ROOT, eventually
from tests.support.vendors import VENDORS, upstream
from tests.surface import record
from tests.surface.observe import observe


async def test_nothing_that_was_released_is_missing():
    released = record.read()
    observed = await observe()
    assert released.keys() == observed.keys()

    gone = []
    for section, entries in released.items():
        assert entries, f"nothing is recorded under {section}"
        for entry in record.missing(entries, observed[section]):
            gone.append(f"  {section}: {entry}")
    if gone:
        heading = "These were released, and are now missing or changed. Put them back:"
        pytest.fail("\n".join([heading, *gone]), pytrace=False)


async def test_every_backup_format_so_far_has_a_fixture_for_each_vendor(start, stub, tmp_path):
    await start(upstream("unleash", stub), backup={"directory": "state"})
    (written,) = await eventually(lambda: list(tmp_path.glob("state/*.json")))
    current_format = json.loads(written.read_bytes())["format"]

    for number in range(1, current_format + 1):
        folder = ROOT / f"tests/sync/backups/format-{number}"
        formats = [json.loads(path.read_bytes())["format"] for path in folder.glob("*.json")]
        assert formats == [number] * len(VENDORS), f"{folder} needs a backup of each vendor"


def test_recording_adds_and_never_removes(tmp_path):
    path = tmp_path / "released.txt"
    path.write_text("## routes\n/old GET\n\n## metrics\nold is a gauge\n")
    record.add({"routes": {"/new GET"}}, path)
    assert record.read(path) == {"routes": {"/new GET", "/old GET"}, "metrics": {"old is a gauge"}}


def test_only_a_loss_counts_as_missing():
    released = {"/flags/{name} GET", "/flags/{name} POST"}
    observed = {"/flags/{key} GET", "/new GET"}
    assert record.missing(released, observed) == ["/flags/{name} POST"]
