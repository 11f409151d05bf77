"""The keys that the config lists. A key alone selects the environment, and what it sees there."""

from collections.abc import Iterable
from dataclasses import dataclass

from edge.engine.scope import Scope
from edge.engine.tree import Role
from edge.environment.state import Environment


@dataclass(frozen=True, slots=True)
class Access:
    """What a key opens."""

    environment: Environment
    scope: Scope
    second_role: Role | None = None
    """Some replaced tools let a backend key be listed as a frontend key too."""


def listed_keys(environments: Iterable[Environment]) -> dict[str, Access]:
    access_by_key: dict[str, Access] = {}
    for environment in environments:
        # A key that has moved from Unleash keeps its projects for the flags that are still there.
        settings_with_projects = environment.settings
        if environment.borrowing and not environment.dialect.has_projects:
            settings_with_projects = environment.borrowing.lender.settings

        for role, keys in environment.settings.keys.items():
            for key in keys:
                scope = Scope(Role(role), settings_with_projects.projects_of(key))
                scope = scope.narrowed(frozenset(key.flags), key.prefixes)
                earlier = access_by_key.get(key.key)
                second_role = earlier.scope.role if earlier else None
                access_by_key[key.key] = Access(environment, scope, second_role)
    return access_by_key
