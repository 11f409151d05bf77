"""A key alone selects the environment, and what may be seen of it."""

import hmac
from collections.abc import Iterable
from dataclasses import dataclass

from edge.config.model import KeySettings
from edge.dialects.unleash import UNLEASH, token_scope
from edge.engine.scope import Scope
from edge.engine.tree import Role
from edge.environment.state import Environment
from edge.errors import RefusalError


@dataclass(frozen=True, slots=True)
class Access:
    environment: Environment
    scope: Scope


def keyring(environments: Iterable[Environment]) -> dict[str, Access]:
    return {
        key.key: Access(
            environment,
            Scope(Role(role), _projects(key, environment)).narrowed(
                frozenset(key.flags), key.prefixes
            ),
        )
        for environment in environments
        for role, keys in environment.settings.keys.items()
        for key in keys
    }


def _projects(key: KeySettings, environment: Environment) -> frozenset[str] | None:
    if key.projects:
        return None if "*" in key.projects else frozenset(key.projects)
    stated = token_scope(key.key) if environment.dialect is UNLEASH else None
    return frozenset({stated.project}) if stated and stated.project != "*" else None


def check_secure_hash(given: str, identity: str, signing_keys: tuple[str, ...]) -> None:
    for key in signing_keys:
        if hmac.compare_digest(
            hmac.digest(key.encode(), identity.encode(), "sha256").hex().encode(), given.encode()
        ):
            return
    raise RefusalError(
        400, "secure mode is on, so the query needs `h`, your server's hash of the context's key"
    )
