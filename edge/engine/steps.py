"""Steps: the parts of a rule that masks cannot settle. block.py explains where they fit.

Each step leads to another, until one is a slot. block.py builds them, and evaluation.py takes them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

from edge.engine.tree import Key, Ref, Test

Step: TypeAlias = "int | PickByBucket | FindNextRule | RunTests | FollowReference"
"""An integer ends the chain: it is the slot of the flag's decision."""

PickByBucket: TypeAlias = tuple[
    int,  # the number of the hashed attribute, in Block.bucket_attributes
    Callable[[bytes, int], int],  # Bucket.hash
    bytes,  # Bucket.salt
    int,  # Bucket.seed
    int,  # Bucket.scale
    float,  # Bucket.missing
    tuple[float, ...],  # the bounds, in rising order
    tuple[Any, ...],  # the Step for the range below each bound, then one for all the rest
]
"""Hash the context to a bucket, and go on with the step for the range that it falls in.

A plain tuple, because this is the commonest step, and unpacking a tuple is faster than reading
attributes.
"""


@dataclass(frozen=True, slots=True)
class FindNextRule:
    """Go on with the first rule that is still standing, from this slot on."""

    slot: int


@dataclass(frozen=True, slots=True)
class RunTests:
    """Run tests that are in no column. Go on with `then` if they all hold."""

    tests: tuple[Test, ...]
    then: Step
    otherwise: Step


@dataclass(frozen=True, slots=True)
class FollowReference:
    """Wait for another flag's decision. Go on with `then` if the reference accepts it."""

    flag_key: Key
    """The flag that this step belongs to, and that has to wait."""
    ref: Ref
    then: Step
    otherwise: Step
    failure_slot: int
    """The answer if the reference meets a cycle or a fatal decision."""
