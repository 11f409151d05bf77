"""A list of very many ids costs what the job needs, in everything that touches one."""

from pathlib import Path

import pytest

from tests.support.long_lists import CappedProcess, id_of, serve_polls, with_ids
from tests.support.process import peak_megabytes, reset_peak
from tests.support.tools import becomes, eventually
from tests.support.vendors import VENDORS, upstream

LONG = 100_000

needs_linux = pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="it needs Linux")


@needs_linux
@pytest.mark.parametrize("vendor", VENDORS)
async def test_adding_an_id_takes_little_memory(launch_process, stub, tmp_path, vendor):
    serve_polls(stub, with_ids(vendor, LONG))
    edge = await launch_process(
        upstream(vendor, stub, sync="poll"),
        server={"admin_key": "admin"},
        backup={"directory": str(tmp_path)},
    )

    def backup_has(number):
        return any(id_of(number) in path.read_text() for path in tmp_path.glob("*.json"))

    await eventually(lambda: backup_has(LONG - 1))
    before = reset_peak(edge.process.pid)

    serve_polls(stub, with_ids(vendor, LONG + 1))
    await becomes(lambda: edge.enabled(f"userId={id_of(LONG)}"), ["listed"])
    await eventually(lambda: backup_has(LONG))

    (change,) = (await edge.get("/admin/timeline", "admin")).json["changes"]
    assert f'added "{id_of(LONG)}"' in change["items"][0]["lines"][0]
    assert peak_megabytes(edge.process.pid) - before < 50


@needs_linux
@pytest.mark.slow
@pytest.mark.parametrize(
    ("vendor", "count", "first_outcome"),
    [
        ("unleash", 30_000, "applied"),
        ("unleash", 1_000_000, "applied"),
        ("launchdarkly", 500_000, "applied"),
        ("configcat", 3_000_000, "refused"),
    ],
)
async def test_under_the_charts_memory_a_list_is_applied_or_refused(
    stub, session, tmp_path, vendor, count, first_outcome
):
    outcomes = await CappedProcess(vendor, stub, session, tmp_path).grow_and_restart(count)
    assert (outcomes[0], outcomes[-1]) == (first_outcome, "applied")
    if count <= 500_000:
        assert outcomes == ["applied"] * 4
