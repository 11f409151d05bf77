"""What the rest of the program needs to know about a vendor's contexts, keys and URLs."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

from edge.engine.types import Attributes, Json

SEVERAL_PROJECTS = "[]"
"""What a token for several projects has in place of a project. It does not say which they are."""


class TokenScope(NamedTuple):
    """The project and environment that a token names. That does not show the token to be valid."""

    project: str
    environment: str


def _iso_time(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def _whole_context(attributes: Attributes) -> Attributes:
    return attributes


def _one_member(attributes: Attributes) -> list[Attributes]:
    return [attributes]


def _no_attributes(_path: Any) -> Attributes:
    return {}


def _place_of_name(path: Any) -> tuple[str, ...] | None:
    """A path is a name, or several that stand in for each other. Any other is not in a context."""
    if isinstance(path, tuple):
        path = path[0]
    if isinstance(path, str):
        return (path,)
    return None


@dataclass(frozen=True, eq=False)
class Dialect:
    """One vendor's form of a context.

    Each dialect converts to and from one shared form, which is OFREP's. So any vendor's SDK can be
    served from any other's rules, with no conversion written for the pair.
    """

    name: str
    to_shared: Callable[[Attributes], Attributes]
    from_shared: Callable[[Attributes], Attributes]
    identity: Callable[[Attributes], str]
    """Gives the text that secure mode signs."""
    user_key: Callable[[Attributes], str] | None = None
    """Gives the part of that text which says who the user is, if it can say more."""
    date: Callable[[float], Json] = _iso_time
    """Turns Unix seconds into a date as the rules read it."""
    subject: Callable[[Attributes], Attributes] = _whole_context
    """Gives the flat part of a context that describes the user."""
    members: Callable[[Attributes], list[Attributes]] = _one_member
    """Gives every flat part of a context, such as the user and their organisation."""
    empty_context: Callable[[Any], Attributes] = _no_attributes
    """Given an attribute's path, it gives an empty context whose subject could have it."""
    term: str = "condition"
    """The vendor's word for a test of one attribute."""
    segment_name: str = "name"
    """The member of a segment that people know it by."""
    reserved: tuple[str, ...] = ()
    """Members of the subject that settings and enrichers may not change."""
    address_attribute: str | None = None
    """Where the rules expect the caller's IP address, if they do."""
    clock_attribute: str | None = None
    """The attribute that the rules read as the present time, if there is one."""
    key_name: str = "targetingKey"
    """The member of the subject that says who the user is."""
    set_user_key: Callable[[Attributes, str], None] = lambda _attributes, _key: None
    """Where that member is reserved, this sets it. With "", the user is anonymous."""
    as_written: Callable[[Attributes], Attributes] = _whole_context
    """Gives a context as an app would write it."""
    copy: Callable[[Attributes], Attributes] = dict
    """Gives a context whose members can be changed without changing this one's."""
    place_of: Callable[[Any], tuple[str, ...] | None] = _place_of_name
    """Given an attribute's path, it gives the names that lead to its value in a context."""

    # What the config needs to know.
    has_projects: bool = False
    has_toggles: bool = False
    """Whether each flag is on or off, beside any value that it has."""
    has_stream: bool = True
    token_scope: Callable[[str], TokenScope | None] = lambda _token: None
    """Reads what a token says that it is for."""
    fault_of_url: Callable[[str | None], str | None] = lambda _url: None
    """Gives what is wrong with an upstream's URL, in words that follow the setting's name."""
    chooses_by_app_name: Callable[[str | None], bool] = lambda _url: False
    """Whether the upstream at this URL gives each app name flags of its own."""

    def converted(self, attributes: Attributes, source: "Dialect") -> Attributes:
        """Another dialect's context in this one, or a copy of one of its own."""
        if source is self:
            return self.copy(attributes)
        return self.from_shared(source.to_shared(attributes))
