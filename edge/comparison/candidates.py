"""Values worth trying for the attribute that a test reads. The test itself says which ones pass."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from ipaddress import ip_network
from itertools import permutations
from random import Random

from rstr.xeger import Xeger

from edge.engine.json_text import encode
from edge.engine.matchers import Compare, Predicate
from edge.engine.tree import Test
from edge.engine.types import Json
from edge.environment.attributes import unix_seconds

UNLISTED_VALUE = "other"
# Only the first operands of a long list are varied. The others are tried as they are.
OPERANDS_VARIED = 3

_MAX_JOINED = 3
_MATCHES_PER_PATTERN = 5
_SECONDS_PER_DAY = 86400
_NUMBER = re.compile(r"-?[0-9]{1,15}(?:\.[0-9]+)?")
_VERSION = re.compile(r"([0-9]{1,9})(?:\.([0-9]{1,9}))?(?:\.([0-9]{1,9}))?(?:[-+].*)?")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}[T ].*")


def likely_values(test: Test) -> Iterator[Json]:
    """What real users might send: each operand, the values on either side of some, and none."""
    if not test.is_opaque:
        for position, operand in enumerate(test.operands):
            values = _around(operand, test)
            yield from values if position < OPERANDS_VARIED else values[:1]
    yield UNLISTED_VALUE
    yield None


def values_for_all(tests: Sequence[Test]) -> Iterator[Json]:
    """For one attribute that several tests read: the likely values, and then odder ones."""
    for test in tests:
        yield from likely_values(test)

    firsts = [test.operands[0] for test in tests if test.operands]
    texts = [operand for operand in firsts if isinstance(operand, str)]
    for text in texts:
        # A test may want a list, which some SDKs can send only as text.
        yield [text]
        yield encode([text]).decode()
    # The texts are also joined, as a value may have to start with one and end with another.
    for parts in permutations(texts[:_MAX_JOINED]):
        yield "x".join(parts)


def _around(operand: Json, test: Test) -> list[Json]:
    """Values near an operand. The first is the operand, or a value that it stands for."""
    if isinstance(operand, bool):
        return [operand, not operand]

    operator = test.operator.lower()
    if isinstance(operand, int | float):
        # Where a rule takes a date in either form, use the one that other vendors take too.
        dates = _dates_around(str(operand)) if operator.endswith(("before", "after")) else []
        return dates if dates and test.parse(dates[0]) else _numbers_around(operand)
    if not isinstance(operand, str):
        return []

    is_ordered = isinstance(test.matcher, Compare)
    if "semver" in operator and (version := _VERSION.fullmatch(operand.strip())):
        return _versions_around(version)
    if is_ordered and _DATE.fullmatch(operand):
        return _dates_around(operand)
    if "num_" in operator and _NUMBER.fullmatch(operand.strip()):
        return _numbers_around(float(operand))
    if "cidr" in operator:
        return _addresses_around(operand)
    if isinstance(test.matcher, Predicate):
        return _matches_of(operand)
    if operand in ("true", "false"):
        return [operand, "true", "false"]
    return [operand, f"x{operand}", f"{operand}x", operand.swapcase()]


def _numbers_around(number: float) -> list[Json]:
    numbers = [number, number + 1, number - 1, number + 0.5, number - 0.5]
    return [int(item) if item == int(item) and abs(item) < 2**53 else item for item in numbers]


def _versions_around(version: re.Match[str]) -> list[Json]:
    major, minor, patch = (int(number) for number in version.groups(default="0"))
    release = f"{major}.{minor}.{patch}"
    exact = version[0] if version[3] else release
    return [exact, f"{major}.{minor}.{patch + 1}", f"{release}-0", f"{major + 1}.0.0"]


def _dates_around(text: str) -> list[Json]:
    """The instant itself is left out, as no user ever has it, and vendors round it differently."""
    offsets = (60, -60, _SECONDS_PER_DAY, -_SECONDS_PER_DAY)
    with suppress(ValueError, OverflowError, OSError):
        return [iso_date(unix_seconds(text) + offset) for offset in offsets]
    return []


def iso_date(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat().replace("+00:00", "Z")


def _addresses_around(text: str) -> list[Json]:
    addresses = []
    with suppress(ValueError):
        network = ip_network(text, strict=False)
        addresses += [network[0], network[-1]]
        addresses.append(network[-1] + 1)
    return [str(address) for address in addresses]


def _matches_of(pattern: str) -> list[Json]:
    """Some texts that match the pattern, or none if only RE2 can read it."""
    generator = Xeger(Random(pattern), star_plus_limit=2)
    with suppress(re.error, LookupError, ValueError, RecursionError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return [generator.xeger(pattern) for _ in range(_MATCHES_PER_PATTERN)]
    return []
