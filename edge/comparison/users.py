"""One user to compare, with the context that an SDK would send for them."""

from typing import NamedTuple

from edge.comparison.sdk_view import SdkView
from edge.dialects.base import Dialect
from edge.dialects.launchdarkly import USER
from edge.dialects.unleash import UNLEASH
from edge.engine.types import Attributes, Context
from edge.environment.state import Environment

KEY_NAMES = ("targetingKey", "userId", "Identifier", "key")
"""What each family of SDKs calls the attribute that says who the user is."""


class User(NamedTuple):
    dialect: Dialect
    attributes: Attributes
    origin: str = ""
    """Where the user comes from, such as "line 7"."""
    address: str | None = None
    time: float | None = None
    """A Unix time to evaluate the user at, in place of the present."""
    made_for: str | None = None
    """The flag whose rules the user was made up from."""

    def context_in(self, environment: Environment, now: float) -> Context:
        attributes = self.dialect.copy(self.attributes)
        return environment.context(self.dialect, attributes, self.address, now=self.time or now)


def sent_by(sdk: SdkView, dialect: Dialect, attributes: Attributes) -> User:
    """The user whose attributes are in `dialect`, as that SDK would send them."""
    if dialect is sdk.also_takes and attributes.keys() != {USER}:
        return User(dialect, attributes)

    if dialect is not sdk.dialect:
        shared = dialect.to_shared(attributes)
        # Drop what LaunchDarkly's form gives every context, as no other SDK sends it.
        for name, usual in (("kind", USER), ("anonymous", False)):
            if name in shared and shared[name] == usual:
                del shared[name]
        attributes = sdk.dialect.from_shared(shared)
    return User(sdk.dialect, sdk.as_sent(attributes))


def logged_out(user: User) -> User | None:
    """For a logged-out user, Unleash's SDKs send only a session id. Others leave it to the app."""
    if user.dialect is not UNLEASH:
        return None

    attributes = dict(user.attributes)
    attributes.setdefault("sessionId", f"session-of-{attributes.pop('userId', '')}")
    return user._replace(attributes=attributes)
