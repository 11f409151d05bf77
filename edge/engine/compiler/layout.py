"""Cuts a run of flags into blocks, and compiles only those blocks that have changed."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

from edge.engine.compiler.block import Block
from edge.engine.compiler.column import MAX_CACHED_VALUES
from edge.engine.compiler.stages import plan_stages
from edge.engine.tree import Flag, Key

FLAGS_PER_BLOCK = 512
SLOTS_PER_BLOCK = 4096


def compile_blocks(
    flags: Iterable[Flag],
    all_flags: Mapping[Key, Flag],
    *,
    previous: Sequence[Block],
    before_block: Callable[[], None],
    cached_values: int = MAX_CACHED_VALUES,
) -> list[Block]:
    """Compile flags that are in order of name. `all_flags` has what they refer to.

    A previous block is used again if it has the very same flags, which rest on the very same.
    `before_block` is called before each block is built, and may raise to stop the work.
    """
    reusable = {(block.flags, block.staged_flags): block for block in previous}
    previous_starts = {block.flags[0].key for block in previous}
    # Each block's renderings are copied, as requests may add to them while this runs in a thread.
    renderers = {render for block in previous for render in list(block.renderings)}

    blocks = []
    for block_flags in _group_into_blocks(flags, previous_starts):
        stages = plan_stages(block_flags, all_flags)
        block = reusable.get((block_flags, stages))
        if block is None:
            before_block()
            block = Block(block_flags, stages, cached_values)
            # Render now for the apis in use, so that the first request after a change need not.
            for render in renderers:
                block.rendering(render)
        blocks.append(block)
    return blocks


def _group_into_blocks(
    flags: Iterable[Flag], previous_starts: set[Key]
) -> Iterator[tuple[Flag, ...]]:
    """Start blocks at the flags where the previous ones did, as far as their sizes allow.

    That way a new flag changes one block, and not all the blocks after it.
    """
    too_small = FLAGS_PER_BLOCK // 4
    largest = FLAGS_PER_BLOCK
    if previous_starts:
        # Leave room to grow, or one more flag in a full block would split it.
        largest = FLAGS_PER_BLOCK * 3 // 2

    group: list[Flag] = []
    slot_count = 0
    for flag in flags:
        is_full = len(group) >= largest or slot_count + flag.size > SLOTS_PER_BLOCK
        is_at_previous_start = flag.key in previous_starts and len(group) > too_small
        if group and (is_full or is_at_previous_start):
            yield tuple(group)
            group = []
            slot_count = 0
        group.append(flag)
        slot_count += flag.size

    if group:
        yield tuple(group)
