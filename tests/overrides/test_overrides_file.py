"""Reading an overrides file, and editing one."""

import random
import re
from concurrent.futures import ThreadPoolExecutor

import pytest

from edge.cli.override.editing import edit
from edge.config.overrides_file import parse_value, read_overrides
from edge.engine.override import Override
from edge.errors import ConfigError, EdgeError

USUAL = """\
# Ask in the incident channel first.
new-search: false
one-page-checkout: { value: false, reason: "INC-4211: café", until: "2027-01-05T12:00:00Z" }
button-colour:
  value: blue  # the old one
  users: [u1, u2]
"""
USUAL_ENTRIES = {
    "new-search": Override(False),
    "one-page-checkout": Override(False, reason="INC-4211: café", until=1799150400),
    "button-colour": Override("blue", users=("u1", "u2")),
}
AS_SAVED = {
    "plain": USUAL.encode(),
    "a BOM": USUAL.encode("utf-8-sig"),
    "UTF-16 and CRLF": USUAL.replace("\n", "\r\n").encode("utf-16"),
    "no last newline": USUAL.strip().encode(),
    "spaces at the ends": USUAL.replace("\n", " \t\n").encode(),
    "a tab after a colon": USUAL.replace("search: ", "search:\t").encode(),
    "no-break spaces": USUAL.replace("search: ", "search\xa0:\xa0")
    .replace("\n  ", "\n\xa0\xa0")
    .encode(),
    "indented": re.sub(r"(?m)^(?=.)", "  ", USUAL).encode(),
    "a document mark": f"---\n{USUAL}".encode(),
    "a bare time": USUAL.replace('"2027-01-05T12:00:00Z"', "2027-01-05 13:00:00+01:00").encode(),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "overrides.yaml"


def entries_in(path, text):
    path.write_text(text)
    return read_overrides(path)[0]


@pytest.mark.parametrize("form", AS_SAVED)
def test_a_file_as_people_save_it_is_read_and_edited_like_a_clean_one(path, form):
    path.write_bytes(AS_SAVED[form])
    assert read_overrides(path) == (USUAL_ENTRIES, [])

    edit(path, "more", Override(True))
    edit(path, "new-search", Override("x"))
    changed = {"more": Override(True), "new-search": Override("x")}
    assert read_overrides(path) == (USUAL_ENTRIES | changed, [])
    assert (b"\r\n" in path.read_bytes()) == ("CRLF" in form)


@pytest.mark.parametrize("word", ["off", "Off", "OFF", "no", "No", "False", "on", "yes", "TRUE"])
def test_a_word_for_true_or_false_is_text_only_in_quotes(path, word):
    meant = word.lower() in ("on", "yes", "true")
    entries = entries_in(path, f'a: {word}\nb: {{value: {word}}}\nc: "{word}"\n{word}: 1')
    assert [entry.value for entry in entries.values()] == [meant, meant, word, 1]
    assert entries["a"].value is entries["b"].value is parse_value(word) is meant
    assert word in entries


def test_ids_and_reasons_stay_as_they_are_written(path):
    entries = entries_in(
        path, "a: {value: {country: NO}, users: [007, 1.10, no, 12], reason: 4211}"
    )
    assert entries == {"a": Override({"country": "NO"}, ("007", "1.10", "no", "12"), "4211")}


@pytest.mark.parametrize("text", ["", "\n", "{}", "# none today\n", "---\n"])
def test_a_file_with_nothing_in_it_means_none(path, text):
    assert entries_in(path, text) == {}
    edit(path, "a", Override(False))
    assert read_overrides(path)[0] == {"a": Override(False)}


@pytest.mark.parametrize(
    ("entry", "fault"),
    [
        ("", "it has no value"),
        ("{reason: x}", "it has no value"),
        ("{value: true, untill: x}", "'until' may be meant"),
        ("{value: true, user: [a]}", "'users' may be meant"),
        ("{colour: red}", "write an object as"),
        ("{value: true, users: u1, u2}", "put a list in [ ]"),
        ("{value: true, users: []}", "leave it out for everyone"),
        ("{value: true, users: }", "must be a list"),
        ("{value: true, users: u1 u2}", "must be a list"),
        ("{value: true, users: [[a]]}", "must be an id"),
        ("{value: true, until: 2027-01-05}", "a time with a zone"),
        ("{value: true, until: '2027-01-05T12:00'}", "a time with a zone"),
        ("{value: true, until: 5}", "a time with a zone"),
        ("{value: true, reason: [a]}", "must be text"),
        ("1e999", "cannot be written as JSON"),
        ("!!binary aGk=", "cannot be written as JSON"),
    ],
)
def test_a_fault_in_an_entry_is_that_entrys_alone(path, entry, fault):
    entries = entries_in(path, f"bad: {entry}\ngood: false")
    assert fault in entries["bad"]
    assert entries["good"] == Override(False)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("new-search:false", "with a space after the colon"),
        ("- a: false", "is not a list of overrides"),
        ("a: {value: false", "is not valid YAML"),
        ("a:\n\tvalue: 1\n  users: [b]", "indent with spaces"),
        ('a: "\\U00110000"', "names no character at line 1"),
        ('a: "\\UFFFFFFFF"', "names no character at line 1"),
        ("a: !!bool maybe", "does not fit its tag"),
        pytest.param("a: !!float 1" + ":1" * 400, "does not fit its tag", id="too large a float"),
        ("a: !!python/object/apply:os.getpid []", "is not valid YAML"),
    ],
)
def test_a_file_that_cannot_be_read_is_named_and_never_edited(path, text, cause):
    with pytest.raises(ConfigError, match=f"overrides.yaml: .*{cause}"):
        entries_in(path, text)
    with pytest.raises(ConfigError):
        edit(path, "b", Override(False))
    assert path.read_text() == text


def test_json_is_read_and_stays_json(tmp_path):
    path = tmp_path / "overrides.json"
    path.write_text('{\n\t"a": "off",\n\t"b": {"value": 1, "users": [7]}, "a": "no"}')
    assert read_overrides(path) == ({"a": Override("no"), "b": Override(1, ("7",))}, ["a"])

    edit(path, "b", None)
    assert path.read_text() == '{\n  "a": "no"\n}\n'


def test_an_edit_touches_only_its_own_lines(path):
    path.write_text(
        "# top\na: true  # why a\n\n# on b\nb:\n  # inside\n  value: x\n\nc: 1\n# end\n"
    )
    edit(path, "a", Override(False, reason="INC #7"))
    edit(path, "b", None)
    assert path.read_text() == (
        '# top\na: {"value": false, "reason": "INC #7"}  # why a\n'
        "\n# on b\n# inside\n\nc: 1\n# end\n"
    )


def test_random_edits_keep_every_comment_and_every_other_entry(path):
    forms = [
        "{name}: off # c{name}\n",
        "# c{name}\n{name}: {{ value: 1,\n   users: [a] }}\n\n",
        "{name}:\n  value: x # c{name}\n  users:\n    - a\n    - b\n",
        "{name}:\n  value: x\n  reason: |\n    two\n    lines\n# c{name}\n",
        '"{name}": "a # b"  # c{name}\n',
    ]
    values = [True, "off", "a: b # c", "line\nbreak", "😀", 1.5, 1e22, {"value": [1]}, ["x"]]
    rng = random.Random(1)
    for _ in range(60):
        text = "".join(rng.choice(forms).format(name=name) for name in "pqr")
        if rng.random() < 0.2:
            text = "{p: 1, # cp\n q: {value: 2}, # cq\n r: 3} # cr"
        expected = entries_in(path, text)

        for _ in range(4):
            name = rng.choice([*"pqr", "a b: c", "on", "12"])
            override = rng.choice([None, Override(rng.choice(values), rng.choice([(), ("007",)]))])
            edit(path, name, override)
            expected = {
                flag: entry for flag, entry in (expected | {name: override}).items() if entry
            }
            assert read_overrides(path) == (expected, [])
        assert sorted(re.findall("# c[pqr]", path.read_text())) == ["# cp", "# cq", "# cr"]


def test_an_edit_that_would_change_another_entry_is_refused(path):
    text = "a: &kill {value: false}\nb: *kill\n"
    path.write_text(text)
    with pytest.raises(EdgeError, match="cannot be edited safely"):
        edit(path, "a", None)
    assert path.read_text() == text


def test_an_edit_keeps_a_link_and_a_mode_and_leaves_no_empty_file(path, tmp_path):
    real = tmp_path / "real"
    real.write_text("a: false\na: true\n")
    real.chmod(0o640)
    path.symlink_to(real)

    edit(path, "a", None)
    assert (real.read_text(), real.stat().st_mode & 0o777) == ("{}\n", 0o640)
    assert sorted(tmp_path.iterdir()) == [path, real]
    assert path.is_symlink()


def test_edits_at_the_same_time_lose_nothing(path):
    names = [f"flag-{number}" for number in range(24)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda name: edit(path, name, Override(False)), names))
    assert read_overrides(path)[0].keys() == set(names)


def test_text_in_quotes_stays_whole(path):
    entries = entries_in(path, 'a: {value: "x\xa0:,\ty", reason: "on fire \\ud83d\\udd25 \\ud83d"}')
    assert entries == {"a": Override("x\xa0:,\ty", reason="on fire 🔥 \ufffd")}


def test_a_file_that_a_crash_has_filled_with_zeros_is_not_empty(path):
    with pytest.raises(ConfigError, match="only zero bytes"):
        entries_in(path, "\0" * 40)
