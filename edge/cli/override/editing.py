"""Changes one entry of an overrides file. Every comment, and every other entry, stays as it is."""

import fcntl
import json
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import pairwise
from pathlib import Path

import yaml

from edge.config.overrides_file import MAX_BYTES, is_json, parse_overrides, with_plain_spaces
from edge.config.text import read_text
from edge.engine.json_text import decode
from edge.engine.override import Override
from edge.engine.types import Json
from edge.errors import EdgeError

_COMMENT = re.compile(r"#.*")
_CONTAINER_ENDS = (yaml.BlockEndToken, yaml.StreamEndToken, yaml.DocumentEndToken)


def edit(path: Path, name: str, override: Override | None) -> None:
    """With None, the entry is removed. The file is replaced in one step."""
    try:
        # A link stays a link.
        real_path = path.resolve()
        with _locked(real_path.parent):
            text = read_text(path, MAX_BYTES) if path.exists() else ""
            _write(real_path, _edited(text, path, name, override))
    except OSError as error:
        advice = "if it comes from a ConfigMap, edit that, or a copy with --file"
        raise EdgeError(f"{path}: cannot be written: {error.strerror}; {advice}") from None


def _edited(text: str, path: Path, name: str, override: Override | None) -> str:
    entries, _ = parse_overrides(text, path)
    expected = {flag: entry for flag, entry in entries.items() if flag != name}
    if override is not None:
        expected[name] = override

    written = None if override is None else _as_written(override)
    edit_text = _edited_json if is_json(path) else _edited_yaml
    with suppress(EdgeError, yaml.YAMLError):
        edited = edit_text(text, name, written)
        if len(edited.encode()) <= MAX_BYTES and parse_overrides(edited, path)[0] == expected:
            return edited
    raise EdgeError(f"{path}: cannot be edited safely, so it is left as it is; use an editor")


def _as_written(override: Override) -> Json:
    members = {"users": list(override.users), "reason": override.reason, "until": override.end}
    given = {name: value for name, value in members.items() if value}
    if given or isinstance(override.value, dict):
        return {"value": override.value, **given}
    return override.value


def _edited_json(text: str, name: str, written: Json) -> str:
    given = (decode(text) if text.strip() else None) or {}
    entries = {flag.strip(): entry for flag, entry in given.items()}
    entries[name] = written
    if written is None:
        del entries[name]
    return json.dumps(entries, indent=2, ensure_ascii=False) + "\n"


def _edited_yaml(text: str, name: str, written: Json) -> str:
    text = _in_block_style(text.removesuffix("\n") + "\n" if text.strip() else "")
    root = yaml.compose(with_plain_spaces(text), yaml.SafeLoader)
    members = root.value if isinstance(root, yaml.MappingNode) else []
    indent = " " * members[0][0].start_mark.column if members else ""
    line = ""
    if written is not None:
        key = name if re.fullmatch(r"\w[\w.-]*", name) else json.dumps(name, ensure_ascii=False)
        line = f"{indent}{key}: {json.dumps(written, ensure_ascii=False)}"

    starts = [key.start_mark.index for key, _ in members]
    places = zip(members, starts, [*starts[1:], len(text)], strict=False)
    spans = [(start, end) for (key, _), start, end in places if key.value.strip() == name]
    if not spans and line:
        return f"{text}{line}\n"

    # From the last to the first, so that the places of the others still hold.
    for start, end in reversed(spans):
        text = _with_entry_replaced(text, start, end, line)
        line = ""
    # A file of no bytes is given time to be filled before it counts.
    return text if text.strip() else "{}\n"


def _with_entry_replaced(text: str, start: int, next_start: int, line: str) -> str:
    """The comments within the entry go above it, and one at its end stays there."""
    tokens = [span for span in _token_spans(text) if start <= span[0] < next_start]
    end = max(token_end for _, token_end in tokens)
    line_start = text.rfind("\n", 0, start) + 1
    line_end = text.index("\n", end)

    lines = _comments_between(text, tokens)
    last_line = f"{line}{text[end:line_end]}" if line else text[end:line_end].strip()
    lines += filter(None, [last_line])
    return text[:line_start] + "".join(f"{kept}\n" for kept in lines) + text[line_end + 1 :]


def _in_block_style(text: str) -> str:
    """Turns `{a: 1, b: 2}`, or `{}`, into a line for each entry."""
    root = yaml.compose(with_plain_spaces(text), yaml.SafeLoader)
    if not isinstance(root, yaml.MappingNode) or not root.flow_style:
        return text

    start, end = root.start_mark.index, root.end_mark.index
    entries = [(key.start_mark.index, value.end_mark.index) for key, value in root.value]
    lines = _comments_between(text, [(start, start), *entries, (end, end)])
    for key, value in root.value:
        name, entry = (text[node.start_mark.index : node.end_mark.index] for node in (key, value))
        lines.append(f"{name}: {entry}")
    return text[:start] + "".join(f"{line}\n" for line in lines) + text[end:].lstrip()


def _token_spans(text: str) -> Iterator[tuple[int, int]]:
    for token in yaml.scan(with_plain_spaces(text), yaml.SafeLoader):
        start = token.start_mark.index
        # A text of several lines takes in the line breaks that follow it.
        written = text[start : token.end_mark.index].rstrip()
        if written and not isinstance(token, _CONTAINER_ENDS):
            yield start, start + len(written)


def _comments_between(text: str, spans: list[tuple[int, int]]) -> list[str]:
    gaps = [text[end:start] for (_, end), (start, _) in pairwise(spans)]
    return _COMMENT.findall("\n".join(gaps))


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Two commands at once must not lose each other's entry. The file itself is replaced."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        # Some network file systems cannot lock a folder, and a flag must go off all the same.
        with suppress(OSError):
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


def _write(path: Path, text: str) -> None:
    """The file keeps its line endings, its mode and, if that is allowed, its owner."""
    old = path.stat() if path.exists() else None
    newline = "\r\n" if old and b"\r\n" in path.read_bytes().replace(b"\0", b"") else "\n"

    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name}.")
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8", newline=newline) as file:
            file.write(text)
            file.flush()
            os.fsync(descriptor)
            os.fchmod(descriptor, old.st_mode if old else 0o644)
            if old:
                # One by one, as only root can keep the owner, and the server may rely on the group.
                for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
                    with suppress(PermissionError):
                        os.fchown(descriptor, owner, group)
        Path(draft).replace(path)
    finally:
        Path(draft).unlink(missing_ok=True)
