"""The calls that check a batch of tokens, and what their answers amount to."""

import asyncio
import logging
from enum import Enum, auto
from typing import NamedTuple

import orjson

from edge.engine.lowering import UNREADABLE
from edge.engine.scope import Scope
from edge.errors import SyncError
from edge.sync.client import UpstreamClient
from edge.sync.tokens.verdicts import Outcome
from edge.vendors.base import TokenValidation

log = logging.getLogger(__name__)

CALL_TIMEOUT = 5
PARALLEL_PROBES = 20

# A probe gets these only once its token has been recognised: for its kind, or for the flag's name.
_RECOGNISED_STATUSES = (403, 404)


class CheckResult(NamedTuple):
    """The outcome for one token, with its scope if the upstream listed it."""

    outcome: Outcome
    scope: Scope | None = None


class _Probe(Enum):
    ACCEPTED = auto()
    REFUSED = auto()
    FAILED = auto()
    NOT_SENT = auto()


class TokenChecker:
    """Asks the upstream in one call which tokens are valid, and then tries each that it lists.

    The second step is the probe. It is needed because the list can have revoked tokens in it. It
    is also what marks a token as seen in Unleash.
    """

    def __init__(
        self, client: UpstreamClient, validation: TokenValidation, own_tokens: tuple[str, ...]
    ) -> None:
        self._client = client
        self._validation = validation
        self._own_token = own_tokens[0]
        self._probe_slots = asyncio.Semaphore(PARALLEL_PROBES)

    async def check(self, tokens: list[str]) -> dict[str, CheckResult] | None:
        """Gives a result for each token, or None if the upstream did not answer."""
        try:
            async with asyncio.timeout(CALL_TIMEOUT):
                reply = await self._client.fetch(self._validation.call(tokens))
            scopes = self._validation.read(orjson.loads(reply.body))
        except (SyncError, TimeoutError, *UNREADABLE) as error:
            log.debug("tokens could not be checked: %s", type(error).__name__)
            return None

        listed = [token for token in tokens if token in scopes]
        probes = await asyncio.gather(*(self._probe(token) for token in listed))
        outcomes = {
            _Probe.ACCEPTED: Outcome.CONFIRMED,
            _Probe.REFUSED: Outcome.REVOKED,
            _Probe.FAILED: Outcome.UNCLEAR,
            _Probe.NOT_SENT: Outcome.FAILED,
        }
        if _Probe.REFUSED in probes and await self._refuses_everyone(probes):
            outcomes[_Probe.REFUSED] = Outcome.UNCLEAR

        results = dict.fromkeys(tokens, CheckResult(Outcome.INVALID))
        for token, probe in zip(listed, probes, strict=True):
            results[token] = CheckResult(outcomes[probe], scopes[token])
        return results

    async def _refuses_everyone(self, probes: list[_Probe]) -> bool:
        """If even our own token is refused, the fault may be the upstream's or a gateway's."""
        if _Probe.ACCEPTED in probes:
            return False
        return await self._probe(self._own_token) is _Probe.REFUSED

    async def _probe(self, token: str) -> _Probe:
        try:
            async with asyncio.timeout(CALL_TIMEOUT):
                await self._probe_slots.acquire()
        except TimeoutError:
            return _Probe.NOT_SENT

        try:
            async with asyncio.timeout(CALL_TIMEOUT):
                await self._client.fetch(self._validation.probe(token))
        except TimeoutError:
            return _Probe.FAILED
        except SyncError as error:
            if error.status == 401:
                return _Probe.REFUSED
            if error.status not in _RECOGNISED_STATUSES:
                return _Probe.FAILED
        finally:
            self._probe_slots.release()
        return _Probe.ACCEPTED
