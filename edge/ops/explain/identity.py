"""Says which of a caller's attributes were verified, and which it sent in vain."""

from dataclasses import dataclass

from edge.environment.trust import SERVER_FACTS, claim_in
from edge.server.access.keys import Access
from edge.server.caller import Caller


@dataclass
class Believed:
    token: str | None
    """The result of its check, as in the metric. None if the environment verifies none."""
    verified: list[str]
    lacking: list[str]
    """Those for which a valid token has no claim."""
    dropped: list[str]

    def in_words(self) -> list[str]:
        notes = []
        if self.token is not None:
            notes.append(f"The user's token: {self.token.replace('_', ' ')}.")
        if self.verified:
            notes.append(f"Verified by the token: {', '.join(self.verified)}.")
        if self.lacking:
            notes.append(f"The token has no claim for: {', '.join(self.lacking)}.")
        if self.dropped:
            notes.append(
                f"Sent and dropped, as this key may not set them: {', '.join(self.dropped)}."
            )
        return notes


def believed_of(caller: Caller, access: Access) -> Believed | None:
    """None for a key that is believed in everything."""
    if not access.is_guarded:
        return None

    claims = caller.verdict.claims if caller.verdict else {}
    verified = set()
    lacking = set()
    dropped = set()
    for source, _ in caller.contexts:
        settings = source.environment.settings
        for name, entry in settings.attributes.items():
            if entry.claim and claim_in(claims, entry.claim) not in (None, ""):
                verified.add(name)
            elif entry.claim and claims:
                lacking.add(name)

        protected = {*settings.protected_attributes, *(SERVER_FACTS if access.is_hardened else ())}
        dialect = settings.dialect
        for member in dialect.members(dialect.converted(caller.ask.attributes, caller.ask.dialect)):
            dropped.update(protected.intersection(member))

    result = caller.verdict.result.value if caller.verdict else None
    return Believed(result, sorted(verified), sorted(lacking), sorted(dropped))
