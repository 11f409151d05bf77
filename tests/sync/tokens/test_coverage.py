"""Which projects an environment has the flags of, going by its own tokens."""

from types import SimpleNamespace

import pytest

from edge.app import new_environment
from edge.config.model import EnvironmentSettings
from edge.engine.scope import Scope
from edge.errors import RefusalError
from edge.server.access.keys import KnownKeys
from edge.sync.tokens.sdk_tokens import Coverage, SdkTokens


@pytest.mark.parametrize(
    ("token", "expected"),
    [
        ("*:development.secret", Coverage(None)),
        ("a-secret-of-the-old-form", Coverage(None)),
        ("shop:development.secret", Coverage({"shop"})),
        ("[]:development.secret", Coverage(set(), is_certain=False)),
    ],
)
def test_a_token_that_was_never_checked_is_taken_at_its_word(token, expected):
    settings = EnvironmentSettings(name="main", vendor="unleash", token=token)
    flags = SimpleNamespace(have_parts=lambda: [True])
    tokens = SdkTokens(
        new_environment(settings),
        None,
        flags=lambda: flags,
        on_revoked=None,
        on_checked=None,
        metrics=None,
    )
    assert tokens.coverage() == expected


def test_a_token_for_all_projects_always_has_some_flags_here():
    assert not Coverage({"shop"}).has_none_of(Scope())


async def test_a_token_for_an_environment_that_a_worker_lacks_so_far_gets_503():
    async def check_token(token):
        return "new", Scope()

    with pytest.raises(RefusalError) as refusal:
        await KnownKeys(check_token).access_for("token")
    assert refusal.value.status == 503
