"""Plans the order in which a block decides the flags that its own flags refer to.

"Stages" in block.py explains what they are for.
"""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

from edge.engine.tree import Flag, Key

MAX_STAGES = 16
MAX_STAGED_SLOTS = 12_288
"""Each test holds a mask as wide as its block, so memory grows with the square of the slots."""

Stages: TypeAlias = tuple[tuple[Flag, ...], ...]


def plan_stages(flags: Iterable[Flag], all_flags: Mapping[Key, Flag]) -> Stages:
    """Sort what the flags rest on into stages. A flag refers only to those in earlier stages.

    Left out is whatever is in a cycle or lies beyond the two limits above, and what rests on it.
    """
    remaining = _referred_to(flags, all_flags)
    staged: set[Key] = set()

    stages: list[tuple[Flag, ...]] = []
    while len(stages) < MAX_STAGES:
        stage = tuple(flag for flag in remaining if staged.issuperset(flag.references))
        if not stage:
            break
        stages.append(stage)
        staged.update(flag.key for flag in stage)
        remaining = [flag for flag in remaining if flag.key not in staged]
    return tuple(stages)


def _referred_to(flags: Iterable[Flag], all_flags: Mapping[Key, Flag]) -> list[Flag]:
    """The flags that might be staged, nearest first."""
    found: list[Flag] = []
    seen: set[Key] = set()
    slot_count = 0

    level = list(flags)
    for _ in range(MAX_STAGES):
        keys = dict.fromkeys(key for flag in level for key in flag.references if key not in seen)
        seen.update(keys)

        level = []
        for key in keys:
            flag = all_flags[key]
            if slot_count + flag.size <= MAX_STAGED_SLOTS:
                level.append(flag)
                slot_count += flag.size
        found += level
    return found
