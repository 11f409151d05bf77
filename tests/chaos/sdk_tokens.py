"""The SDKs' tokens in the stub Unleash, and from when a revoked one must be refused."""

import itertools
import time
from collections import Counter
from dataclasses import dataclass, field

from aiohttp import web

RECHECK_INTERVAL = 0.5
# A replica that has not asked by now has missed its recheck, however busy the machine is.
LATEST_RECHECK = RECHECK_INTERVAL + 10


@dataclass
class Revocation:
    at: float
    is_still_listed: bool
    """Unleash 8.2 lists a revoked token as valid, and refuses it only when it is used."""
    refusals: Counter = field(default_factory=Counter)
    """How often each replica has been told."""


class SdkTokens:
    def __init__(self):
        self.in_use = []
        self.revoked = {}
        self._issued = set()
        self._numbers = itertools.count()

    def issue(self):
        token = f"*:development.sdk{next(self._numbers)}"
        self._issued.add(token)
        return token

    def knows(self, token):
        return token in self._issued

    def revoke(self, token, *, is_still_listed):
        self.in_use.remove(token)
        self.revoked[token] = Revocation(time.monotonic(), is_still_listed)

    def replicas_past_recheck(self, token, names):
        """A token has one check at a time, so a second refusal shows that the first has arrived."""
        revocation = self.revoked.get(token)
        if revocation is None:
            return []
        if time.monotonic() > revocation.at + LATEST_RECHECK:
            return list(names)
        return [name for name in names if revocation.refusals[name] >= 2]

    def answer_validation(self, tokens, replica_name):
        listed = []
        for token in tokens:
            revocation = self.revoked.get(token)
            if revocation and not revocation.is_still_listed:
                revocation.refusals[replica_name] += 1
                continue

            kind = "frontend" if self.knows(token) else "client"
            listed.append(
                {"token": token, "type": kind, "projects": ["*"], "environment": "development"}
            )
        return web.json_response({"tokens": listed})

    def answer_probe(self, token, replica_name):
        revocation = self.revoked.get(token)
        if revocation is None:
            # It is a frontend token, on a backend's route.
            return web.Response(status=403)

        revocation.refusals[replica_name] += 1
        return web.Response(status=401)
