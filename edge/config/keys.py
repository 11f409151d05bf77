"""What a listed key is limited to, by its settings or by its own text."""

from edge.config.model import EnvironmentSettings, KeySettings
from edge.dialects.unleash import token_scope


def projects_of(key: KeySettings, environment: EnvironmentSettings) -> frozenset[str] | None:
    """None stands for every project."""
    projects = key.projects
    if not projects and environment.has_projects:
        # A key in the form of an Unleash token names its own project.
        stated = token_scope(key.key)
        if stated:
            projects = (stated.project,)

    if not projects or "*" in projects:
        return None
    return frozenset(projects)
