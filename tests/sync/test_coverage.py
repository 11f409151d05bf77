"""Which projects an environment has the flags of, going by its own tokens."""

from types import SimpleNamespace

import pytest

from edge.engine.scope import Scope
from edge.errors import RefusalError
from edge.server.known_keys import KnownKeys
from edge.sync.tokens.coverage import Coverage, coverage_of
from edge.sync.tokens.verdicts import TokenLimits, TokenVerdicts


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
    environment = SimpleNamespace(settings=SimpleNamespace(tokens=[token]), snapshot=None)
    verdicts = TokenVerdicts(TokenLimits(1, 1, 1), clock=lambda: 0)
    assert coverage_of(environment, verdicts, unserved_tokens=()) == expected


def test_a_token_for_all_projects_always_has_some_flags_here():
    assert not Coverage({"shop"}).has_none_of(Scope())


async def test_a_token_for_an_environment_that_a_worker_lacks_so_far_gets_503():
    async def check_token(token):
        return "new", Scope()

    with pytest.raises(RefusalError) as refusal:
        await KnownKeys(check_token).access_for("token")
    assert refusal.value.status == 503
