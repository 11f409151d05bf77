"""What several vendors' rules are made of: versions, instants, patterns and hashes."""

import hashlib
import re
import struct
from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache
from typing import TypeAlias

from semver import Version

from edge import memory

VersionKey: TypeAlias = tuple[int, int, int, bool, tuple[tuple[int, int | str], ...]]
"""Major, minor, patch, whether it is a release, and the pre-release's identifiers."""

_NANOSECONDS_PER_SECOND = 10**9
_NANOSECOND_DIGITS = 9
_LEAP_SECOND = 60

_MAX_VERSION_LENGTH = 256
# A short pattern can compile to this much, if it has classes of Unicode characters.
_PATTERN_BYTES = 256 * 1024

# In a pre-release, SemVer puts numeric identifiers before all others.
_NUMERIC_RANK = 0
_TEXT_RANK = 1


def version_key(text: str) -> VersionKey | None:
    """A strict SemVer 2 version, as a tuple that sorts in order of precedence."""
    if len(text) > _MAX_VERSION_LENGTH or not text.isascii() or text.endswith("\n"):
        return None
    return _parse_version(text)


# Parsing takes as long as the rest of a small evaluation, and each block would do it anew.
@lru_cache(maxsize=2048)
def _parse_version(text: str) -> VersionKey | None:
    try:
        version = Version.parse(text)
    except ValueError:
        return None

    identifiers: list[tuple[int, int | str]] = []
    if version.prerelease:
        for identifier in version.prerelease.split("."):
            if identifier.isdigit():
                identifiers.append((_NUMERIC_RANK, int(identifier)))
            else:
                identifiers.append((_TEXT_RANK, identifier))

    is_release = not identifiers
    return version.major, version.minor, version.patch, is_release, tuple(identifiers)


def unix_nanoseconds(found: re.Match[str] | None) -> int | None:
    """The instant that a vendor's date pattern matched, or None if there is no such instant.

    The pattern's groups are the year, month, day, hour, minute and second, then the second's
    fraction, then the sign, hours and minutes of the offset from UTC.
    """
    if found is None:
        return None
    *date_and_time, fraction, sign, offset_hours, offset_minutes = found.groups(default="0")
    year, month, day, hour, minute, second = map(int, date_and_time)
    if second > _LEAP_SECOND or int(offset_hours) > 23 or int(offset_minutes) > 59:
        return None

    # The seconds are added afterwards, because datetime refuses a leap second.
    try:
        start_of_minute = datetime(year, month, day, hour=hour, minute=minute, tzinfo=UTC)
    except ValueError:
        return None

    offset = int(offset_hours) * 3600 + int(offset_minutes) * 60
    if sign == "-":
        offset = -offset

    seconds = int(start_of_minute.timestamp()) + second - offset
    nanoseconds = int(fraction[:_NANOSECOND_DIGITS].ljust(_NANOSECOND_DIGITS, "0"))
    return seconds * _NANOSECONDS_PER_SECOND + nanoseconds


def compile_search(pattern: str, *, ignore_case: bool = False) -> Callable[[str], bool] | None:
    """An unanchored search that takes linear time, or None if the pattern is invalid."""
    # The import is here because most flag sets have no pattern, and are spared RE2's memory.
    import re2

    memory.require_room(_PATTERN_BYTES)
    options = re2.Options()
    options.log_errors = False
    options.never_capture = True
    options.case_sensitive = not ignore_case

    try:
        search = re2.compile(pattern.encode(), options).search
    except re2.error:
        return None
    return lambda text: search(text.encode()) is not None


def sha1_prefix_hash(bits: int) -> Callable[[bytes, int], int]:
    """A hash function for a Bucket: the leading bits of SHA-1, up to 64. It ignores its seed."""
    # Copying a blank state is quicker than having OpenSSL look the algorithm up again.
    new_state = hashlib.sha1(usedforsecurity=False).copy
    unpack_first_64_bits = struct.Struct(">Q").unpack_from
    unwanted_bits = 64 - bits

    def sha1_prefix(data: bytes, _seed: int) -> int:
        state = new_state()
        state.update(data)
        first_64_bits: int = unpack_first_64_bits(state.digest())[0]
        return first_64_bits >> unwanted_bits

    return sha1_prefix
