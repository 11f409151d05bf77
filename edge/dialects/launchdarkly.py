"""LaunchDarkly's contexts, kept as one member for each kind; and its items' versions."""

import re

import orjson

from edge.dialects.base import Dialect
from edge.dialects.javascript import as_text
from edge.engine.document import Document, Section
from edge.engine.types import Attributes, Json
from edge.errors import ContextError

USER = "user"
SECONDARY = ""
"""Where a legacy user's secondary key is kept. No rule can name an empty attribute."""

_KIND = re.compile(r"[A-Za-z0-9._-]+")
_LEGACY_FIELDS = ("name", "anonymous", "email", "firstName", "lastName", "country", "ip", "avatar")


def read_context(context: Attributes) -> Attributes:
    """Check a single, multi or legacy context, and give its members by kind."""
    if "kind" not in context:
        return {USER: _legacy_user(context)}
    if context["kind"] != "multi":
        return {_kind(context["kind"]): _member(context["kind"], context)}
    members = {
        _kind(kind): _member(kind, member) for kind, member in context.items() if kind != "kind"
    }
    if not members:
        raise ContextError(
            'a "multi" context needs at least one member, such as "user": {"key": "u1"}'
        )
    return members


def _kind(kind: Json) -> str:
    if not isinstance(kind, str) or not _KIND.fullmatch(kind) or kind in ("kind", "multi"):
        raise ContextError('a context\'s "kind" must be letters, digits and . _ -, and not "kind"')
    return kind


def _member(kind: str, given: Json) -> Attributes:
    if not isinstance(given, dict) or not isinstance(given.get("key"), str) or not given["key"]:
        raise ContextError('a context needs a "key" that is text, and not empty')
    if not isinstance(given.get("name"), str | None) or not isinstance(
        given.get("anonymous"), bool | None
    ):
        raise ContextError('in a context, "name" must be text and "anonymous" true or false')
    member = {**given, "kind": kind, "anonymous": given.get("anonymous") is True}
    member.pop("_meta", None)
    member.pop(SECONDARY, None)
    return member


def _legacy_user(user: Attributes) -> Attributes:
    custom = user.get("custom") or {}
    if not isinstance(custom, dict):
        raise ContextError('a user\'s "custom" must be an object')
    fields = {name: value for name, value in custom.items() if name not in ("name", "anonymous")}
    fields |= {name: user[name] for name in _LEGACY_FIELDS if user.get(name) is not None}
    member = _member(USER, fields | {"key": user.get("key")})
    if isinstance(user.get("secondary"), str):
        member[SECONDARY] = user["secondary"]
    return member


def canonical_key(members: Attributes) -> str:
    if members.keys() == {USER}:
        return str(members[USER]["key"])
    escaped = {
        kind: member["key"].replace("%", "%25").replace(":", "%3A")
        for kind, member in members.items()
    }
    return ":".join(f"{kind}:{escaped[kind]}" for kind in sorted(escaped))


def _subject(members: Attributes) -> Attributes:
    only = next(iter(members.values())) if len(members) == 1 else {}
    subject: Attributes = members.get(USER, only)
    return subject


def _to_shared(members: Attributes) -> Attributes:
    subject = _subject(members)
    shared = {name: value for name, value in subject.items() if name not in ("key", SECONDARY)}
    return shared | {"targetingKey": subject["key"]} if subject else shared


def _from_shared(shared: Attributes) -> Attributes:
    member = dict(shared)
    key = as_text(member.pop("targetingKey", None))
    member.pop(SECONDARY, None)
    # LaunchDarkly needs a key, and other SDKs need not have one.
    anonymous = member.get("anonymous") is True or not key
    return {USER: member | {"kind": USER, "key": key or "anonymous", "anonymous": anonymous}}


LAUNCHDARKLY = Dialect(
    "launchdarkly",
    _to_shared,
    _from_shared,
    canonical_key,
    subject=_subject,
    term="clause",
    reserved=("key", "kind", SECONDARY),
)


def tombstone_key(section: Section, key: str) -> str:
    """A deleted item's version is kept in the document's extras, under this key."""
    return f"{section}/{key}"


def version_of(document: Document, section: Section, key: str) -> int:
    """An item's version, or its tombstone's, or -1."""
    item = document.section(section).get(key)
    if item is None:
        return int(document.extras.get(tombstone_key(section, key), b"-1"))
    version = orjson.loads(item).get("version")
    return version if type(version) is int else 0
