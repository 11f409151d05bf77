"""A stub of one vendor, which knows its tokens, keeps the usage ledger, and can be in trouble."""

import itertools

from aiohttp import web

from tests.chaos.flags import BIG_SEGMENT, flags_at, member_changes_at
from tests.support.stub import Stub
from tests.support.vendors import STREAMING, whole_state

REPLICA_HEADER = "X-Replica"


def is_token_check(seen):
    return seen.path == "/edge/validate" or seen.path.startswith("/api/client/features/")


def is_usage(seen):
    is_registration = seen.path == "/api/client/register"
    return seen.method == "POST" and not is_token_check(seen) and not is_registration


class Upstream:
    def __init__(self, vendor, *, ledger, sdk_tokens):
        self.vendor = vendor
        self.ledger = ledger
        self.trouble = None
        """While it is set, this answers first. It may give None to let a call through."""
        self.own_tokens = []
        """Flag Edge's own tokens that are valid. The last is the one for its config."""
        self._sdk_tokens = sdk_tokens
        self._numbers = itertools.count()

        self.stub = Stub()
        self.stub.big_segments.page_size = 100
        self.stub.override = self._answer
        if vendor in STREAMING:
            self.stub.greeting = lambda _: whole_state(vendor, self.stub.document)
        self.issue_own_token()

    def issue_own_token(self):
        prefix = "*:development." if self.vendor == "unleash" else ""
        self.own_tokens.append(f"{prefix}own{next(self._numbers)}")

    def revoke_earlier_own_tokens(self):
        del self.own_tokens[:-1]
        self.stub.hang_up()

    def publish(self, version, *, has_long_list):
        self.stub.document = flags_at(self.vendor, version, has_long_list=has_long_list)
        self.stub.seen.clear()
        if self.vendor in STREAMING and self.trouble is None:
            self.stub.push(whole_state(self.vendor, self.stub.document))
        if self.vendor == "launchdarkly":
            changes = member_changes_at(version)
            self.stub.big_segments.change(
                f"{BIG_SEGMENT}.g1", **changes, is_streamed=not self.trouble
            )

    def _answer(self, seen):
        if self.trouble and (response := self.trouble(seen)) is not None:
            return response

        replica_name = seen.headers[REPLICA_HEADER]
        token = self._token_in(seen)
        if seen.path == "/edge/validate":
            return self._sdk_tokens.answer_validation(seen.json["tokens"], replica_name)
        if self._sdk_tokens.knows(token):
            return self._sdk_tokens.answer_probe(token, replica_name)

        # A browser's events go to LaunchDarkly with no token.
        if token not in self.own_tokens and not seen.path.startswith("/events/bulk/"):
            return web.Response(status=401)
        if is_token_check(seen):
            return web.Response(status=404)
        if is_usage(seen):
            self.ledger.note_acknowledged_post(seen)
            return web.Response(status=202)
        return None

    def _token_in(self, seen):
        if self.vendor == "configcat":
            return seen.path.split("/")[2]
        return seen.headers.get("Authorization")
