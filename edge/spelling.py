"""Finds the name that someone probably meant, for an error to suggest."""

from collections.abc import Iterable
from difflib import get_close_matches


def nearest_name(written: str, known: Iterable[str], *, least_similarity: float) -> str | None:
    """Case does not count. Similarity runs from 0, which any name has, to 1."""
    by_lower_case = {name.lower(): name for name in known}
    matches = get_close_matches(written.lower(), by_lower_case, n=1, cutoff=least_similarity)
    if not matches:
        return None
    return by_lower_case[matches[0]]
