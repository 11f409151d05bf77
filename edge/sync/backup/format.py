"""The stored form of an environment. Every later release must be able to open each format."""

import hashlib
from dataclasses import dataclass
from typing import Annotated

import msgspec

from edge.config.model import EnvironmentSettings
from edge.dialects.unleash import token_scope
from edge.engine.document import SECTIONS, Document
from edge.engine.scope import Scope
from edge.engine.tree import Role

FORMAT = 1


class NewerFormatError(ValueError):
    pass


@dataclass(frozen=True)
class Backup:
    source: str
    as_of: float
    """When the upstream last confirmed these flags."""
    parts: list[Document]
    """One for each of the environment's tokens."""
    tokens: dict[str, Scope]
    """By SHA-256 digest."""


class _Header(msgspec.Struct):
    format: int


class _Part(msgspec.Struct):
    flags: dict[str, msgspec.Raw]
    segments: dict[str, msgspec.Raw]
    extras: dict[str, msgspec.Raw]


class _Verdict(msgspec.Struct):
    role: Role
    projects: list[str] | None


class _Format1(_Header):
    source: str
    as_of: Annotated[float, msgspec.Meta(ge=0, le=1e11)]
    parts: list[_Part]
    tokens: dict[str, _Verdict]
    checksum: str


def source_of(settings: EnvironmentSettings) -> str:
    """Names the flag set, so that no other's backup is read or overwritten."""

    def subject(token: str) -> object:
        # An Unleash token says what it is for, so its backup outlasts a new secret.
        stated = token_scope(token) if settings.vendor == "unleash" else None
        return token if stated is None or stated.project == "[]" else tuple(stated)

    address = (
        (settings.url or "").partition("://")[2].rpartition("@")[2].rstrip("/").removesuffix("/api")
    )
    identity = [
        settings.name,
        settings.vendor,
        address,
        settings.query,
        list(map(subject, settings.tokens)),
    ]
    return hashlib.sha256(msgspec.json.encode(identity)).hexdigest()[:32]


def dump(backup: Backup) -> bytes:
    parts = [
        _Part(
            *({key: msgspec.Raw(it) for key, it in part.section(name).items()} for name in SECTIONS)
        )
        for part in backup.parts
    ]
    tokens = {
        name: _Verdict(it.role, None if it.projects is None else sorted(it.projects))
        for name, it in backup.tokens.items()
    }
    return msgspec.json.encode(
        _Format1(FORMAT, backup.source, backup.as_of, parts, tokens, _checksum(parts, tokens))
    )


def parse(data: bytes, source: str) -> Backup:
    """Raises ValueError."""
    try:
        if (version := msgspec.json.decode(data, type=_Header).format) > FORMAT:
            raise NewerFormatError(f"it has format {version}, from a later release")
        stored = msgspec.json.decode(data, type=_Format1)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        raise ValueError("it is cut short or damaged") from None
    if stored.checksum != _checksum(stored.parts, stored.tokens):
        raise ValueError("its checksum is wrong")
    if stored.source != source:
        raise ValueError("it belongs to another environment or upstream")
    parts = [
        Document(
            *({key: bytes(it) for key, it in getattr(part, name).items()} for name in SECTIONS)
        )
        for part in stored.parts
    ]
    tokens = {
        name: Scope(it.role, None if it.projects is None else frozenset(it.projects))
        for name, it in stored.tokens.items()
    }
    return Backup(source, stored.as_of, parts, tokens)


def _checksum(parts: list[_Part], tokens: dict[str, _Verdict]) -> str:
    return hashlib.sha256(msgspec.json.encode([parts, tokens])).hexdigest()
