"""Keeps out a backend token that is for more projects than Flag Edge has the flags of.

A backend SDK takes the rules that it gets as the whole. Given a part, it would switch flags off.
"""

from edge.dialects.unleash import token_scope
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.tree import Role
from edge.environment.state import Environment
from edge.errors import RefusalError
from edge.sync.tokens.verdicts import TokenVerdicts


def check_coverage(scope: Scope, environment: Environment, verdicts: TokenVerdicts) -> None:
    """Raises RefusalError unless our own tokens cover the scope."""
    if scope.role is not Role.BACKEND:
        return

    covered: set[str] = set()
    is_certain = True
    for own_token in environment.settings.tokens:
        stated = token_scope(own_token)
        if stated is None or stated.project == "*":
            return
        if stated.project != "[]":
            covered.add(stated.project)
            continue

        # Only the upstream knows the projects of such a token. Until it says, the flags show some.
        own_scope = verdicts.last_known(own_token)
        if not isinstance(own_scope, Scope):
            is_certain = False
            covered |= _projects_with_flags(environment.snapshot)
        elif own_scope.projects is None:
            return
        else:
            covered |= own_scope.projects

    if scope.projects is not None:
        if scope.projects <= covered:
            return
        if not is_certain:
            raise RefusalError(503, "it is not known yet which projects Flag Edge's token covers")
    raise RefusalError(
        403, "this token covers projects that Flag Edge's own tokens do not; add it to more_tokens"
    )


def _projects_with_flags(snapshot: Snapshot | None) -> set[str]:
    if snapshot is None:
        return set()
    return snapshot.cached(
        _projects_with_flags, lambda: {flag.project for flag in snapshot.visible(Scope())}
    )
