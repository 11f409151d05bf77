"""Tokens through random histories, against a simple model.

The state machine, its checks, two workers' caches and the backup format are the real ones. The
upstream is a fake client, and the event loop's clock jumps instead of waiting.
"""

import asyncio
from types import SimpleNamespace
from unittest import mock

import orjson
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, rule

from edge.app import new_environment
from edge.config.model import EnvironmentSettings, Limits
from edge.errors import RefusalError, SyncError
from edge.metrics import Metrics
from edge.server.access.keys import KnownKeys
from edge.sync.backup import dates
from edge.sync.backup.format import Backup, dump, parse
from edge.sync.tokens.validator import TokenValidator
from edge.sync.tokens.verdicts import LAPSE_INTERVALS
from edge.tasks import cancel_and_wait
from edge.vendors.unleash.tokens import Validation
from tests.support.clock import JumpingLoop

OWN = "*:development.own"
TOKENS = st.sampled_from([f"*:development.{name}" for name in "abc"])
INTERVALS = (2, 6)
# Time for the next tick, for a batch to go out, and for a worker to ask again.
SLACK = 3


class Upstream:
    """Unleash, in the client's place. It notes each token that it has clearly refused."""

    def __init__(self):
        self.trouble = None
        self.valid = {OWN}
        self.still_listed = set()
        self.has_refused = set()

    async def fetch(self, call):
        await asyncio.sleep(3600 if self.trouble == "hangs" else 0.01)
        if self.trouble == "down":
            raise SyncError("cannot be reached")
        if call.body:
            return self._validate(orjson.loads(call.body)["tokens"])

        if self.trouble == "probes fail":
            raise SyncError("answered 503", status=503)
        token = call.headers["Authorization"]
        if token == OWN and self.trouble == "own token revoked":
            raise SyncError("answered 401", status=401)
        if token in self.valid:
            raise SyncError("answered 403", status=403)
        if self.trouble is None:
            self.has_refused.add(token)
        raise SyncError("answered 401", status=401)

    def _validate(self, tokens):
        listed = [token for token in tokens if token in self.valid | self.still_listed]
        self.has_refused.update(set(tokens) - set(listed))
        entry = {"type": "frontend", "projects": ["*"], "environment": "development"}
        entries = [{"token": token, **entry} for token in listed]
        return SimpleNamespace(body=orjson.dumps({"tokens": entries}))


class TokenHistories(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.loop = JumpingLoop()
        fake_time = SimpleNamespace(monotonic=self.loop.time, time=lambda: 1e9 + self.loop.now)
        self.patches = [
            mock.patch(f"edge.sync.{module}.time", fake_time)
            for module in ("tokens.validator", "backup.dates")
        ]
        for patch in self.patches:
            patch.start()

        self.upstream = Upstream()
        self.interval = INTERVALS[0]
        self.tasks = []

        # The model.
        self.revoked_at = {}
        self.well_since = 0.0
        self.reachable_seconds = 0.0
        self.admitted_when_well = {}
        """The `reachable_seconds` at which each was last let in by an upstream that was well."""

    @initialize(tokens=st.sets(TOKENS, min_size=1))
    def begin(self, tokens):
        self.upstream.valid |= tokens
        self.start_instance()

    def teardown(self):
        self.loop.run_until_complete(cancel_and_wait(self.tasks))
        self.loop.close()
        for patch in self.patches:
            patch.stop()

    def start_instance(self):
        self.workers = [KnownKeys(self.check_token) for _ in range(2)]
        self.validator = TokenValidator(
            self.upstream,
            is_syncing=lambda: self.upstream.trouble in (None, "probes fail"),
            on_revoked=lambda: [worker.forget_tokens() for worker in self.workers],
            metrics=Metrics(),
        )
        self.configure()
        jobs = [self.validator.run(), *(worker.renew_tokens() for worker in self.workers)]
        self.tasks = [self.loop.create_task(job) for job in jobs]

    def configure(self):
        environment = new_environment(
            EnvironmentSettings(
                name="main", vendor="unleash", token=OWN, token_recheck_interval=self.interval
            )
        )
        validation = Validation("", "development", "Authorization")
        self.validator.configure(validation, environment.settings, Limits())
        for worker in self.workers:
            worker.configure({"main": environment})

    async def check_token(self, token):
        scope = await self.validator.scope_of(token)
        return scope and ("main", scope)

    def run(self, coroutine):
        began = self.loop.now
        try:
            return self.loop.run_until_complete(coroutine)
        finally:
            if self.upstream.trouble in (None, "probes fail"):
                self.reachable_seconds += self.loop.now - began

    def settle(self):
        """Lets calls that are under way end, so that the model need not follow them."""
        self.run(asyncio.sleep(6 if self.upstream.trouble == "hangs" else 0.2))

    @rule(token=TOKENS)
    def issue(self, token):
        # A secret is random, so no one has tried it before it is issued.
        if token not in self.revoked_at and token not in self.upstream.has_refused:
            self.upstream.valid.add(token)

    @rule(token=TOKENS, stays_listed=st.booleans())
    def revoke(self, token, stays_listed):
        if token in self.upstream.valid:
            self.upstream.valid.remove(token)
            self.revoked_at[token] = self.loop.now
            if stays_listed:
                self.upstream.still_listed.add(token)

    @rule(trouble=st.sampled_from([None, "down", "hangs", "probes fail", "own token revoked"]))
    def change_the_upstreams_health(self, trouble):
        self.settle()
        had_trouble = self.upstream.trouble
        self.upstream.trouble = trouble
        if had_trouble == "hangs":
            self.run(asyncio.sleep(6))
        if had_trouble:
            self.well_since = self.loop.now

    @rule(seconds=st.sampled_from([0.5, 1, 3, 10, 30, 700]))
    def wait(self, seconds):
        self.run(asyncio.sleep(seconds))

    @rule(interval=st.sampled_from(INTERVALS))
    def reload(self, interval):
        self.interval = interval
        self.configure()

    @rule(seconds_down=st.sampled_from([0, 10, 10**6]))
    def restart(self, seconds_down):
        self.settle()
        empty = Backup(source="name", as_of=0, parts=[], tokens={})
        stored = dump(dates.with_verdicts(empty, self.validator.verdicts.save()))
        self.loop.run_until_complete(cancel_and_wait(self.tasks))

        self.loop.now += seconds_down
        self.start_instance()
        self.validator.restore(dates.verdicts_in(parse(stored, "name")))

    @rule(tokens=st.lists(TOKENS, min_size=1, max_size=4), worker=st.sampled_from([0, 1]))
    def use(self, tokens, worker):
        async def all_at_once():
            await asyncio.gather(*(self.request(token, worker) for token in tokens))

        self.run(all_at_once())

    async def request(self, token, worker):
        upstream = self.upstream
        began = self.loop.now
        was_learned = token in upstream.has_refused and await self.has_settled()
        try:
            is_admitted = await self.workers[worker].access_for(token) is not None
        except RefusalError:
            is_admitted = False

        if was_learned:
            assert not is_admitted, "it was let in after the instance had learned better"
        if token not in upstream.valid and token not in self.revoked_at:
            assert not is_admitted, "it was never issued"

        is_well = upstream.trouble is None
        if is_well and token in self.revoked_at:
            recheck_due = max(self.revoked_at[token], self.well_since) + max(INTERVALS) + SLACK
            assert not is_admitted or began < recheck_due, "it was let in past its recheck"

        if token in upstream.valid:
            if is_well:
                assert is_admitted, "a valid token was refused while the upstream was well"
                self.admitted_when_well[token] = self.reachable_seconds
            elif token in self.admitted_when_well:
                unused_seconds = self.reachable_seconds - self.admitted_when_well[token]
                may_have_lapsed = unused_seconds > min(INTERVALS) * LAPSE_INTERVALS - 20
                assert is_admitted or may_have_lapsed, "a known token was refused in an outage"

    async def has_settled(self):
        """A refusal is believed only after our own token has been tried, which takes a call."""
        await asyncio.sleep(0.05)
        return True


TestTokenHistories = pytest.mark.slow(TokenHistories.TestCase)
TestTokenHistories.settings = settings(max_examples=100, stateful_step_count=40)
