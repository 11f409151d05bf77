"""Hashes a context for all of a block's rollouts at once. "Rounds" in block.py explains how.

The two `flips` methods are the hottest loops of a request. Each is one dense comprehension with
`Bucket.place` written out, because that takes less than half the time of a `for` statement.
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable
from functools import lru_cache
from typing import Any, NamedTuple

from edge.engine.compiler.byte_tables import byte_tables, look_up
from edge.engine.tree import Attribute, Bucket, Share, Split


class Round:
    """The rollouts of some rules that hash the same attribute in the same way."""

    def __init__(self, bucket: Bucket, rollouts_by_slot: dict[int, Any], width: int) -> None:
        self.attribute = bucket.attribute
        self.rules = sum(1 << slot for slot in rollouts_by_slot)
        self.may_skip = self.rules
        """The rules that this round may rule out, though the context has the attribute."""
        self.settled = 0
        """The slots that neither this round nor a later one can rule out."""

        self._hash = bucket.hash
        self._seed = bucket.seed
        self._missing = bucket.missing
        rollouts: list[Any] = [rollouts_by_slot.get(slot) for slot in range(width)]
        self._tables = byte_tables(rollouts, tuple)

    def flips(self, rules: int, hash_input: bytes | None) -> int:
        """The bits to flip in `standing`, once the context is placed for each of these rules."""
        raise NotImplementedError


class _ShareRound(Round):
    """Rules out each rule whose share the context is not in."""

    def __init__(self, shares_by_slot: dict[int, Share], width: int) -> None:
        rollouts = {}
        for slot, share in shares_by_slot.items():
            rollouts[slot] = (share.bucket.salt, share.below, 1 << slot)

        bucket = next(iter(shares_by_slot.values())).bucket
        super().__init__(bucket, rollouts, width)
        self._scale = bucket.scale

    def flips(self, rules: int, hash_input: bytes | None) -> int:
        groups = look_up(self._tables, rules)
        if hash_input is None:
            place = self._missing
            return sum(bit for group in groups for _, below, bit in group if place >= below)

        hash_of, seed, scale = self._hash, self._seed, self._scale
        return sum(
            [
                bit
                for group in groups
                for salt, below, bit in group
                if hash_of(salt + hash_input, seed) % scale >= below
            ]
        )


class _SplitRound(Round):
    """Moves each rule's bit to the slot of the decision that the context gets, if there is one."""

    def __init__(self, splits_by_slot: dict[int, Split], width: int) -> None:
        rollouts = {}
        may_skip = 0
        for slot, split in splits_by_slot.items():
            bucket = split.bucket
            rollouts[slot] = (
                bucket.salt,
                bucket.scale,
                split.bounds,
                _moves(len(split.bounds)),
                slot,
            )
            if split.bounds[-1] < bucket.scale:
                may_skip |= 1 << slot

        super().__init__(next(iter(splits_by_slot.values())).bucket, rollouts, width)
        self.may_skip = may_skip

    def flips(self, rules: int, hash_input: bytes | None) -> int:
        groups = look_up(self._tables, rules)
        if hash_input is None:
            place = self._missing
            return sum(
                moves[bisect_right(bounds, place)] << slot
                for group in groups
                for _, _, bounds, moves, slot in group
            )

        hash_of, seed = self._hash, self._seed
        return sum(
            [
                moves[bisect_right(bounds, hash_of(salt + hash_input, seed) % scale)] << slot
                for group in groups
                for salt, scale, bounds, moves, slot in group
            ]
        )


@lru_cache(maxsize=64)
def _moves(decision_count: int) -> tuple[int, ...]:
    """For each range of a split that starts at slot 0, the bits to flip."""
    to_decisions = [1 ^ (1 << offset) for offset in range(decision_count)]
    # Past the last bound, the bit is only cleared.
    return (*to_decisions, 1)


class _Hashing(NamedTuple):
    """What the buckets of one round have in common."""

    attribute: Attribute
    hash: Callable[[bytes, int], int]
    seed: int
    missing: float


class RoundPlanner:
    """Collects a block's rollouts, and sorts them into as few rounds as it can."""

    def __init__(self) -> None:
        self._shares: defaultdict[tuple[_Hashing, int, int], dict[int, Share]] = defaultdict(dict)
        self._splits: defaultdict[_Hashing, dict[int, Split]] = defaultdict(dict)

    def add_shares(self, slot: int, shares: Iterable[Share]) -> None:
        # A round flips a rule's bit once, so each share of a rule needs another round.
        for position, share in enumerate(shares):
            self._shares[_hashing_of(share.bucket), share.bucket.scale, position][slot] = share

    def add_split(self, slot: int, split: Split) -> None:
        self._splits[_hashing_of(split.bucket)][slot] = split

    def build(self, width: int) -> list[Round]:
        # Splits come last, because they move the bits by which the other rounds know a rule.
        rounds: list[Round] = [_ShareRound(shares, width) for shares in self._shares.values()]
        rounds += [_SplitRound(splits, width) for splits in self._splits.values()]

        untouched_later = (1 << width) - 1
        for current in reversed(rounds):
            current.settled = untouched_later & ~current.may_skip
            untouched_later &= ~current.rules
        return rounds


def _hashing_of(bucket: Bucket) -> _Hashing:
    return _Hashing(
        attribute=bucket.attribute, hash=bucket.hash, seed=bucket.seed, missing=bucket.missing
    )
