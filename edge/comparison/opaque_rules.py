"""Finds the flags that made-up users prove little of, as the rules do not show whom they match.

Those are rules with hashed values, big segments or custom strategies.
"""

from edge.comparison.findings import Served
from edge.engine.tree import Test


def has_untried_rules(old: Served, new: Served) -> bool:
    old_tests = old.tests()
    new_tests = new.tests()
    if not any(test.is_opaque for test in old_tests + new_tests) or _are_copies(old, new):
        return False
    return _any_untried(old_tests, other=new_tests) or _any_untried(new_tests, other=old_tests)


def _are_copies(old: Served, new: Served) -> bool:
    old_items = old.source.snapshot.items_behind(old.flag.key)
    return old_items == new.source.snapshot.items_behind(new.flag.key)


def _any_untried(tests: list[Test], *, other: list[Test]) -> bool:
    """A hashed value has been tried if the other side has it in the clear."""
    texts: set[str] = set()
    for test in other:
        if not test.is_opaque:
            texts.update(operand for operand in test.operands if isinstance(operand, str))

    for test in tests:
        if test.is_opaque:
            matched = sum(map(test.matcher.matches, texts))
            if matched < max(1, len(test.operands)):
                return True
    return False
