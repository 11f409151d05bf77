"""A document that is parsed one flag at a time reads as it does when parsed whole."""

import json
import tracemalloc

import pytest

from edge.engine.lowering import UNREADABLE
from edge.vendors import VENDORS
from edge.vendors.unparsed import Unparsed
from tests.support.tools import ROOT
from tests.support.vendors import flags_on


@pytest.mark.parametrize("vendor", VENDORS)
def test_it_gives_the_same_document(vendor):
    text = (ROOT / f"edge/demo/{vendor}.json").read_bytes()
    read = VENDORS[vendor].read
    assert read(Unparsed(bytearray(text))) == read(json.loads(text))


@pytest.mark.parametrize("vendor", VENDORS)
@pytest.mark.parametrize(
    "text",
    [
        b"",
        b"<html>",
        b"[]",
        b"7",
        b'{"features":[],"flags":{},"f":{}} x',
        b'{"features":7,"flags":7,"f":7}',
        b'{"features":[\xff],"flags":{"a":\xff},"f":{"a":\xff}}',
        pytest.param(b'{"a":' + b"[" * 100_000, id="deep"),
    ],
)
def test_what_is_not_a_document_is_unreadable(vendor, text):
    with pytest.raises(UNREADABLE):
        VENDORS[vendor].read(Unparsed(text))


@pytest.mark.parametrize("vendor", VENDORS)
def test_it_never_holds_every_flag_parsed(vendor):
    text = json.dumps(flags_on(vendor, *map(str, range(2000)))).encode()

    def peak_of(work):
        tracemalloc.start()
        try:
            work()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    read = VENDORS[vendor].read
    assert peak_of(lambda: read(Unparsed(text))) < peak_of(lambda: read(json.loads(text))) * 0.7
