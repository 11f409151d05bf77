"""Compares a token's projects with those that Flag Edge has the flags of.

A backend SDK takes the rules that it gets as the whole. Given a part, it would switch flags off.
"""

from collections.abc import Collection
from typing import NamedTuple

from edge.dialects.unleash import SEVERAL_PROJECTS, token_scope
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.tree import Role
from edge.environment.state import Environment
from edge.errors import RefusalError
from edge.sync.tokens.verdicts import TokenVerdicts


class Coverage(NamedTuple):
    """The projects whose flags an environment has."""

    projects: set[str] | None
    """None stands for all."""
    is_certain: bool = True
    """If not, it may turn out to have more."""
    may_become_all: bool = False

    def check(self, scope: Scope) -> None:
        """Raises RefusalError for a backend token that is for more."""
        if scope.role is not Role.BACKEND or self.projects is None:
            return
        if scope.projects is not None and scope.projects <= self.projects:
            return

        if self.may_become_all or (scope.projects is not None and not self.is_certain):
            raise RefusalError(503, "it is not known yet which projects Flag Edge's tokens cover")
        raise RefusalError(
            403,
            "this token covers projects that Flag Edge's own tokens do not; add it to more_tokens",
        )

    def lacks(self, scope: Scope) -> set[str]:
        """The projects that a token names, and whose flags are not here so far."""
        if self.projects is None or scope.projects is None:
            return set()
        return set(scope.projects) - self.projects

    def has_none_of(self, scope: Scope) -> bool:
        if self.projects is None or scope.projects is None:
            return False
        return self.projects.isdisjoint(scope.projects)


def coverage_of(
    environment: Environment, verdicts: TokenVerdicts, *, unserved_tokens: Collection[str]
) -> Coverage:
    """`unserved_tokens` are those of our own whose flags have not arrived yet."""
    covered: set[str] = set()
    is_certain = True
    may_become_all = False
    for own_token in environment.settings.tokens:
        scope = _scope_of_own(own_token, verdicts)
        if scope is None or own_token in unserved_tokens:
            # Until there is more to go by, the flags in use show some of the projects.
            is_certain = False
            may_become_all |= scope is not None and scope.projects is None
            covered |= _projects_with_flags(environment.snapshot)
        elif scope.projects is None:
            return Coverage(projects=None)
        else:
            covered |= scope.projects
    return Coverage(covered, is_certain=is_certain, may_become_all=may_become_all)


def _scope_of_own(token: str, verdicts: TokenVerdicts) -> Scope | None:
    stated = token_scope(token)
    if stated is None or stated.project == "*":
        return Scope()
    if stated.project != SEVERAL_PROJECTS:
        return Scope(projects=frozenset({stated.project}))

    # Only the upstream knows the projects of such a token.
    scope = verdicts.last_known(token)
    if isinstance(scope, Scope):
        return scope
    return None


def _projects_with_flags(snapshot: Snapshot | None) -> set[str]:
    if snapshot is None:
        return set()
    return snapshot.cached(
        _projects_with_flags, lambda: {flag.project for flag in snapshot.visible(Scope())}
    )
