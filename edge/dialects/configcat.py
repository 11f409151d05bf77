"""ConfigCat's user: a flat map. An empty map is no user at all, so a user always has an Identifier."""

from edge.dialects.base import Dialect
from edge.dialects.javascript import as_text
from edge.engine.types import Attributes, Json
from edge.errors import ContextError

IDENTIFIER = "Identifier"

_SHARED_NAMES = {IDENTIFIER: "targetingKey", "Email": "email", "Country": "country"}
_OWN_NAMES = {shared: own for own, shared in _SHARED_NAMES.items()}


def read_user(user: Json) -> Attributes:
    if user is None:
        return {}
    if not isinstance(user, dict):
        raise ContextError('"user" must be an object, such as {"user": {"Identifier": "u1"}}')
    attributes: Attributes = {IDENTIFIER: ""}
    for name, value in user.items():
        if type(value) is list:
            value = [item for item in value if isinstance(item, str)]
        elif type(value) not in (str, int, float):
            raise ContextError('each attribute of "user" must be text, a number or a list of text')
        attributes[name] = value
    return attributes


def _renamed(attributes: Attributes, names: dict[str, str]) -> Attributes:
    mapped = {
        new: attributes[old] for old, new in names.items() if attributes.get(old) not in (None, "")
    }
    return {name: value for name, value in attributes.items() if name not in names} | mapped


CONFIGCAT = Dialect(
    "configcat",
    to_shared=lambda user: _renamed(user, _SHARED_NAMES),
    from_shared=lambda shared: _renamed(shared, _OWN_NAMES),
    identity=lambda user: as_text(user.get(IDENTIFIER)),
    date=float,
    term="comparator",
)
