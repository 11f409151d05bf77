import pytest

from tests.chaos.scenarios import chaos


@pytest.mark.slow
async def test_each_kind_of_fault_under_load(tmp_path, session):
    counts = await chaos(tmp_path, session, faults=20, requests=10_000)
    assert counts.pop("requests") >= 10_000
    assert (counts.total(), len(counts)) == (20, 11)
