"""When a file that has changed counts as complete."""

import pytest

from edge.sync.sources import watch


@pytest.fixture
def intervals_until_steady(tmp_path, monkeypatch):
    """Writes one text in each interval, and gives the number of intervals that were waited."""
    path = tmp_path / "keys"
    path.write_text("old")

    async def count(*texts):
        earlier = watch.stamps_of([path])
        remaining = list(texts)
        waits = []

        async def write_next(seconds=None):
            waits.append(seconds)
            if remaining:
                path.write_text(remaining.pop(0))

        await write_next()
        monkeypatch.setattr(watch.asyncio, "sleep", write_next)
        assert await watch.until_steady(earlier) == watch.stamps_of([path])
        return len(waits) - 1

    return count


@pytest.mark.parametrize(
    ("texts", "intervals"),
    [
        ([], 0),
        (["a"], 1),
        (["a", "ab", "abc"], 3),
        ([""], 12),
        (["", "a"], 2),
        (["a" * size for size in range(1, 100)], 40),
    ],
)
async def test_a_file_is_read_once_it_is_steady(intervals_until_steady, texts, intervals):
    assert await intervals_until_steady(*texts) == intervals
