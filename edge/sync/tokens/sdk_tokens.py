"""The tokens that SDKs bring to one environment, and whether it has the flags of their projects.

A backend SDK takes the rules that it gets as the whole. Given a part, it would switch flags off.
"""

import logging
from collections.abc import Callable
from typing import NamedTuple

from edge.config.model import Limits
from edge.dialects.base import SEVERAL_PROJECTS
from edge.engine.scope import Scope
from edge.engine.snapshot import Snapshot
from edge.engine.tree import Role
from edge.environment.state import Environment
from edge.errors import RefusalError
from edge.metrics import Metrics
from edge.sync.flag_state import FlagState
from edge.sync.http.client import UpstreamClient
from edge.sync.tokens.validator import TokenValidator
from edge.tasks import Signal
from edge.vendors.base import TokenValidation

log = logging.getLogger(__name__)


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


class SdkTokens:
    """It outlasts reloads, as its validator does."""

    def __init__(
        self,
        environment: Environment,
        client: UpstreamClient,
        *,
        flags: Callable[[], FlagState],
        on_revoked: Callable[[], None],
        on_checked: Callable[[], None],
        metrics: Metrics,
    ) -> None:
        self.validator = TokenValidator(
            client,
            is_syncing=lambda: flags().is_syncing,
            on_revoked=on_revoked,
            on_checked=on_checked,
            metrics=metrics,
        )
        self._environment = environment
        self._flags = flags
        self._lacking_projects: set[str] = set()
        """Those that were not covered when a key for them was let in."""

    def configure(self, validation: TokenValidation, limits: Limits) -> None:
        self.validator.configure(validation, self._environment.settings, limits)
        self._lacking_projects.clear()
        self._note_listed_projects()

    async def scope_of(self, token: str) -> Scope | None:
        """What a token may see here, or None if it is not one of ours. Raises RefusalError."""
        scope = await self.validator.scope_of(token)
        if scope is not None:
            self.coverage().check(scope)
        return scope

    def knows_as_good(self, token: str) -> bool:
        return isinstance(self.validator.verdicts.last_known(token), Scope)

    def unsynced_projects(self) -> set[str]:
        """A token of ours that was refused may have been accepted since."""
        return self.coverage().lacks(Scope(projects=frozenset(self._lacking_projects)))

    async def watch_projects(self, published: Signal) -> None:
        """What our own tokens cover shows only as their flags and their checks come in."""
        subscription = published.listen()
        while True:
            self._note_listed_projects()
            await subscription.wait()

    def note_projects_of(self, scope: Scope) -> None:
        """Warns, once, of each project for which a key that was let in gets no flags."""
        coverage = self.coverage()
        flags = self._flags()
        is_final = coverage.is_certain or (flags.is_live and flags.status().is_refused)
        if not is_final:
            return

        for project in sorted(coverage.lacks(scope) - self._lacking_projects):
            self._lacking_projects.add(project)
            log.warning(
                "%s: an SDK's key is for the project %r, which Flag Edge's own tokens do not "
                "cover, so it gets none of those flags; add a backend token for that project",
                self._environment.name,
                project,
            )

    def coverage(self) -> Coverage:
        covered: set[str] = set()
        is_certain = True
        may_become_all = False
        tokens = self._environment.settings.tokens
        # The lengths differ only for a sync that a reload has just ended.
        for token, is_served in zip(tokens, self._flags().have_parts(), strict=False):
            scope = self._scope_of_own(token)
            if scope is None or not is_served:
                # Until there is more to go by, the flags in use show some of the projects.
                is_certain = False
                may_become_all |= scope is not None and scope.projects is None
                covered |= _projects_with_flags(self._environment.snapshot)
            elif scope.projects is None:
                return Coverage(projects=None)
            else:
                covered |= scope.projects
        return Coverage(covered, is_certain=is_certain, may_become_all=may_become_all)

    def _note_listed_projects(self) -> None:
        settings = self._environment.settings
        projects: set[str] = set()
        for keys in settings.keys.values():
            for key in keys:
                projects.update(settings.projects_of(key) or ())
        self.note_projects_of(Scope(projects=frozenset(projects)))

    def _scope_of_own(self, token: str) -> Scope | None:
        stated = self._environment.dialect.token_scope(token)
        if stated is None or stated.project == "*":
            return Scope()
        if stated.project != SEVERAL_PROJECTS:
            return Scope(projects=frozenset({stated.project}))

        # Only the upstream knows the projects of such a token.
        scope = self.validator.verdicts.last_known(token)
        if isinstance(scope, Scope):
            return scope
        return None


def _projects_with_flags(snapshot: Snapshot | None) -> set[str]:
    if snapshot is None:
        return set()
    return snapshot.cached(
        _projects_with_flags, lambda: {flag.project for flag in snapshot.visible(Scope())}
    )
