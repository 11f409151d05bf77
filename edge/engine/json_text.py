"""Mends JSON that Go and JavaScript read, and that our strict parsers refuse.

A name that was cut in the middle of an emoji ends in half a surrogate pair, or in bytes that are
not UTF-8. The vendors' servers take that, and Go's put U+FFFD in its place. So does this.
"""

import codecs
import re

_HIGH = rb"\\u[dD][89abAB][0-9a-fA-F]{2}"
_LOW = rb"\\u[dD][c-fC-F][0-9a-fA-F]{2}"
_LONE_HIGH = re.compile(rb"%b(?!%b)" % (_HIGH, _LOW))
_LONE_LOW = re.compile(rb"%b(?<!%b%b)" % (_LOW, _HIGH, _LOW))

# Each step holds up every other thread, so a large text is mended in slices, of whole escapes.
_SLICE_BYTES = 64 * 1024
_SLICE = re.compile(rb"(?:[^\\]{1,64}|%b%b|\\u[^\\]{4}|\\.?){1,2048}" % (_HIGH, _LOW), re.DOTALL)


def mended(data: bytes) -> bytes:
    """The text without a byte order mark, and with U+FFFD for each broken character.

    It is slow, and so is for text that a parser has refused.
    """
    chunks = (data[start : start + _SLICE_BYTES] for start in range(0, len(data), _SLICE_BYTES))
    texts = codecs.iterdecode(chunks, "utf-8", errors="replace")
    data = b"".join([text.encode() for text in texts]).removeprefix(codecs.BOM_UTF8)
    return b"".join([_without_lone_surrogates(found[0]) for found in _SLICE.finditer(data)])


def _without_lone_surrogates(data: bytes) -> bytes:
    # With an escaped backslash spelt another way, each backslash that is left begins an escape.
    respelt = data.replace(rb"\\", rb"\u005c")
    repaired = _LONE_HIGH.sub(rb"\\ufffd", respelt)
    repaired = _LONE_LOW.sub(rb"\\ufffd", repaired)
    if repaired == respelt:
        return data
    return repaired
