"""Runs one context through one compiled block. block.py explains how, with a worked example.

This is the fast path, and every request takes it. Nothing here may parse an operand, recurse, or
loop over flags that the masks have settled.
"""

from edge.engine.block import Block
from edge.engine.byte_tables import look_up
from edge.engine.types import Context


def chosen_slots(block: Block, context: Context, wanted: int) -> int:
    """The slot of each wanted flag's decision. `wanted` has all the slots of those flags."""
    failed = 0
    for reader, path, ruled_out in block.columns:
        failed |= ruled_out(reader(context, path))

    # Each pass of the loop clears the rules that one layer has ruled out.
    standing = block.rule_starts
    while failed:
        standing &= ~failed
        failed >>= block.width

    not_yet_hashed = wanted
    for stage_slots, tables in block.stages:
        standing = _take_rounds(block, context, standing, stage_slots)
        not_yet_hashed &= ~stage_slots
        first = standing & ~(standing - block.flag_starts)
        for failed in look_up(tables, first & stage_slots):
            standing &= ~failed

    standing = _take_rounds(block, context, standing, not_yet_hashed)

    # The subtraction: it leaves the first standing rule of every flag.
    return standing & ~(standing - block.flag_starts) & wanted


def _take_rounds(block: Block, context: Context, standing: int, slots: int) -> int:
    """What still stands once the rollouts among these slots have placed the context."""
    for current in block.rounds:
        rules = standing & current.rules & slots
        if not rules:
            continue

        # No rule after a flag's first settled one can win.
        settled = standing & current.settled
        reachable = rules & (settled ^ (settled - block.flag_starts))
        if not reachable:
            continue

        _, reader, path = current.attribute
        hash_input = reader(context, path)
        if hash_input is None:
            # With nothing to hash, even a split that covers every bucket may be skipped.
            standing ^= current.flips(rules, None)
        else:
            standing ^= current.flips(reachable, hash_input)
    return standing
