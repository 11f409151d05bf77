from pathlib import Path

import pytest

from tests.fuzz.targets import TARGETS

FINDS = sorted(Path(__file__).with_name("finds").iterdir())


@pytest.mark.parametrize("find", FINDS, ids=lambda path: path.name[:30])
def test_what_the_fuzzer_found_stays_mended(find):
    """A target raises if its parser crashes, or if the compiler and the slow reader disagree."""
    TARGETS[find.name.partition(".")[0]][0](find.read_bytes())


@pytest.mark.parametrize("name", TARGETS)
def test_each_target_takes_its_seeds(name):
    target, seeds = TARGETS[name]
    assert [target(seed) for seed in seeds] == [None] * len(seeds) != []
