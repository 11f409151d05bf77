"""Finds the environment that a token belongs to, among all that take tokens."""

from edge.engine.scope import Scope
from edge.errors import CONFIG_CHANGED, RefusalError
from edge.refused_keys import Cause
from edge.sync.tokens.sdk_tokens import SdkTokens


class TokenDesk:
    """The server's `TokenControl`."""

    def __init__(self) -> None:
        self.tokens: dict[str, SdkTokens] = {}
        """By environment."""

    async def check_token(self, token: str) -> tuple[str, Scope] | None:
        # One that knows the token goes first, so that no other's upstream can keep it waiting.
        in_order = sorted(self.tokens.items(), key=lambda entry: not entry[1].knows_as_good(token))

        refusal = None
        grant_without_flags = None
        for name, tokens in in_order:
            try:
                scope = await tokens.scope_of(token)
            except RefusalError as error:
                # Another environment, on another server, may still take it.
                refusal = error
                continue

            if self.tokens.get(name) is not tokens:
                refusal = RefusalError(503, CONFIG_CHANGED)
            elif scope is None:
                continue
            elif tokens.coverage().has_none_of(scope):
                # Another environment, on the same server, may have its projects.
                grant_without_flags = grant_without_flags or (name, scope)
            else:
                tokens.note_projects_of(scope)
                return name, scope

        if refusal:
            raise refusal
        if grant_without_flags and grant_without_flags[0] in self.tokens:
            name, scope = grant_without_flags
            self.tokens[name].note_projects_of(scope)
        return grant_without_flags

    async def note_refused(self, key: str) -> tuple[Cause, str]:
        refusals = []
        for name, tokens in self.tokens.items():
            if tokens.validator.concerns(key):
                refusals.append((tokens.validator.note_refused(key), name))

        for cause, name in refusals:
            if cause is Cause.REVOKED:
                return cause, name
        if refusals:
            return refusals[0]
        return Cause.UNKNOWN, ""

    async def good_tokens(self) -> dict[str, tuple[str, Scope]]:
        grants = {}
        for name, tokens in self.tokens.items():
            for token, scope in tokens.validator.verdicts.good_tokens():
                if tokens.validator.concerns(token):
                    grants[token] = (name, scope)
        return grants
