"""The keys that the config lists. A key alone selects the environment, and what it sees there."""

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
    """What a key opens."""

    environment: Environment
    scope: Scope


def listed_keys(environments: Iterable[Environment]) -> dict[str, Access]:
    access_by_key = {}
    for environment in environments:
        for role, keys in environment.settings.keys.items():
            for key in keys:
                scope = Scope(Role(role), _projects_of(key, environment))
                scope = scope.narrowed(frozenset(key.flags), key.prefixes)
                access_by_key[key.key] = Access(environment, scope)
    return access_by_key


def _projects_of(key: KeySettings, environment: Environment) -> frozenset[str] | None:
    """None stands for every project."""
    projects = key.projects
    if not projects and environment.dialect is UNLEASH:
        # A key in the form of an Unleash token names its own project.
        stated = token_scope(key.key)
        if stated:
            projects = (stated.project,)

    if not projects or "*" in projects:
        return None
    return frozenset(projects)


def check_secure_hash(given: str, identity: str, signing_keys: tuple[str, ...]) -> None:
    """Refuses the request unless `given` is the identity, signed with one of the keys."""
    for key in signing_keys:
        expected = hmac.digest(key.encode(), identity.encode(), "sha256").hex()
        if hmac.compare_digest(expected.encode(), given.encode()):
            return
    raise RefusalError(
        400, "secure mode is on, so the query needs `h`, your server's hash of the context's key"
    )
