"""Whether two versions of an environment's settings point at the same upstream, and same flags."""

import hashlib

from edge.config.model import EnvironmentSettings
from edge.dialects.base import SEVERAL_PROJECTS
from edge.engine.json_text import encode

_BACKUP_NAME_LENGTH = 32


def upstream_of(settings: EnvironmentSettings) -> object:
    """While this stays the same, so do the tokens that are good, and where usage belongs."""
    stated = settings.dialect.token_scope(settings.token or "")
    stated_environment = stated.environment if stated else None
    return (settings.vendor, settings.file is None, _address(settings), stated_environment)


def part_names_of(settings: EnvironmentSettings) -> list[object]:
    """Names the flags that each of its sources gives. A new secret alone changes no name."""
    tokens = settings.tokens or ("",)
    scopes = map(settings.dialect.token_scope, tokens)
    return [(upstream_of(settings), settings.query, scope) for scope in scopes]


def flags_of(settings: EnvironmentSettings) -> object:
    """Two environments for which this is equal have the same flags, whatever they are called."""
    tokens = [_token_in_backup_name(token, settings) for token in settings.tokens]
    return (settings.vendor, settings.file, _address(settings), settings.query, tokens)


def backup_name_of(settings: EnvironmentSettings) -> str:
    """Names the flag set in a store, so that no other's backup is read or overwritten.

    It is part of the stored format: a change would hide every backup that exists.
    """
    tokens = [_token_in_backup_name(token, settings) for token in settings.tokens]
    identity = [settings.name, settings.vendor, _address(settings), settings.query, tokens]
    return hashlib.sha256(encode(identity)).hexdigest()[:_BACKUP_NAME_LENGTH]


def _address(settings: EnvironmentSettings) -> str:
    """Neither the scheme, nor credentials, nor the way that the URL ends makes it another."""
    address = (settings.url or "").partition("://")[2]
    address = address.rpartition("@")[2]
    address = address.rstrip("/").removesuffix("/api")
    if settings.dialect.chooses_by_app_name(settings.url):
        return f"{address} {settings.app_name}"
    return address


def _token_in_backup_name(token: str, settings: EnvironmentSettings) -> object:
    """Most Unleash tokens say what they are for. Any other can be told apart only by its secret."""
    stated = settings.dialect.token_scope(token)
    if stated is None or stated.project == SEVERAL_PROJECTS:
        return token
    return [stated.project, stated.environment]
