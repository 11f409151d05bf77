from tests.chaos.scenarios import chaos


async def test_each_kind_of_fault_under_load(tmp_path, session):
    tally = await chaos(tmp_path, session, faults=20, requests=10_000)
    assert tally.pop("requests") >= 10_000
    assert (tally.total(), len(tally)) == (20, 11)
