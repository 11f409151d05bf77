"""A long array is split a slice at a time, into just what one call would give."""

import json

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from edge.server.http import json_arrays

TEXTS = st.text(alphabet='[]{}",\\:a é', max_size=6)
VALUES = st.recursive(
    st.none() | st.integers() | TEXTS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(TEXTS, inner, max_size=3),
    max_leaves=8,
)


@given(st.lists(VALUES, max_size=12), st.sampled_from([None, 1]), st.integers(1, 30))
def test_the_entries_are_the_same_wherever_it_is_cut(values, indent, slice_bytes):
    array = json.dumps(values, indent=indent).encode()
    with pytest.MonkeyPatch.context() as patched:
        patched.setattr(json_arrays, "SLICE_BYTES", slice_bytes)
        entries = json_arrays.entries_of(array)
    assert entries == [bytes(entry) for entry in msgspec.json.decode(array, type=list[msgspec.Raw])]


@pytest.mark.parametrize(
    "entry", [b'{"kind":"x"}', b"1", b'"},\\""', b'{"a":[{},{}]}', b"[[1,2],[]]", b' {"a":"],"} ']
)
def test_no_call_gets_much_more_than_a_slice(monkeypatch, entry):
    sizes = []
    split = json_arrays._split
    monkeypatch.setattr(json_arrays, "_split", lambda text: sizes.append(len(text)) or split(text))

    count = 10 * json_arrays.SLICE_BYTES // len(entry)
    assert json_arrays.entries_of(b"[%b]" % b",".join([entry] * count)) == [entry.strip()] * count
    assert max(sizes) < 2 * json_arrays.SLICE_BYTES


@pytest.mark.parametrize("ending", [b"", b"{}", b",{}]", b'"]', b"{}]]", b"{}],[{}]", b"{}}"])
def test_a_fault_after_the_first_slice_is_found(ending):
    with pytest.raises(ValueError, match=r"JSON|truncated"):
        json_arrays.entries_of(b"[" + b"{}," * json_arrays.SLICE_BYTES + ending)


@pytest.mark.parametrize("array", [b"[{},]", b"[,{}]", b"[[],,[]]"])
def test_a_stray_comma_is_found_though_a_cut_falls_on_it(monkeypatch, array):
    monkeypatch.setattr(json_arrays, "SLICE_BYTES", 1)
    with pytest.raises(ValueError, match="JSON"):
        json_arrays.entries_of(array)
