"""What several vendors' rules are made of: versions, instants, patterns and hashes."""

import hashlib
import re
import struct
from collections.abc import Callable
from datetime import UTC, datetime
from typing import TypeAlias

import re2
from semver import Version

VersionKey: TypeAlias = tuple[int, int, int, bool, tuple[tuple[int, int | str], ...]]

NANOSECONDS = 10**9

_MAX_VERSION_LENGTH = 256


def version_key(text: str) -> VersionKey | None:
    """A strict SemVer 2 version, as a tuple in order of precedence."""
    if len(text) > _MAX_VERSION_LENGTH or not text.isascii() or text.endswith("\n"):
        return None
    try:
        version = Version.parse(text)
    except ValueError:
        return None
    parts = version.prerelease.split(".") if version.prerelease else []
    prerelease = tuple((0, int(part)) if part.isdigit() else (1, part) for part in parts)
    return version.major, version.minor, version.patch, not parts, prerelease


def instant(found: re.Match[str] | None) -> int | None:
    """Unix nanoseconds, from six fields, a fraction, and an offset's sign, hours and minutes."""
    if found is None:
        return None
    *fields, fraction, sign, hours, minutes = found.groups("0")
    year, month, day, hour, minute, second = map(int, fields)
    if second > 60 or int(hours) > 23 or int(minutes) > 59:
        return None
    try:
        start = datetime(year, month, day, hour, minute, tzinfo=UTC).timestamp()
    except ValueError:
        return None
    offset = (int(hours) * 60 + int(minutes)) * (-60 if sign == "-" else 60)
    return (int(start) + second - offset) * NANOSECONDS + int(fraction[:9].ljust(9, "0"))


def searcher(pattern: str, *, ignore_case: bool = False) -> Callable[[str], bool] | None:
    """An unanchored search that takes linear time, or None if the pattern is invalid."""
    options = re2.Options()
    options.log_errors = False
    options.never_capture = True
    options.case_sensitive = not ignore_case
    try:
        search = re2.compile(pattern.encode(), options).search
    except re2.error:
        return None
    return lambda text: search(text.encode()) is not None


def sha1_prefix(bits: int) -> Callable[[bytes, int], int]:
    """A Bucket's hash: the leading bits of SHA-1, up to 64. It takes no seed."""
    # Copying a blank state is quicker than having OpenSSL look the algorithm up again.
    blank, leading, shift = (
        hashlib.sha1(usedforsecurity=False).copy,
        struct.Struct(">Q").unpack_from,
        64 - bits,
    )

    def digest(data: bytes, _seed: int) -> int:
        state = blank()
        state.update(data)
        prefix: int = leading(state.digest())[0] >> shift
        return prefix

    return digest
