"""Explains each flag of a request that has been replayed."""

import difflib
from dataclasses import dataclass

import orjson

from edge.engine.explain import Explainer, Explanation, explain_hidden
from edge.engine.scope import Scope
from edge.engine.tree import Flag
from edge.engine.types import Attributes, Context, Json, StoreStatus
from edge.errors import RefusalError
from edge.ops.explain.replay import Replay
from edge.refused_keys import fingerprint

_STORE_HINTS = {
    StoreStatus.STALE: "The members of big segments may be out of date; see /status.",
    StoreStatus.STORE_ERROR: "The members of big segments could not be read; see /status.",
    StoreStatus.NOT_CONFIGURED: "A big segment has no store or no generation; see the log.",
}


@dataclass
class Answer:
    """The reply of `/admin/explain`."""

    environment: str
    context: Attributes
    """As the rules read it."""
    decisions: list[Explanation]
    request: dict[str, str]
    """How the request was read."""
    reply: dict[str, Json] | None
    """The status and body that the SDK gets. None if the route was a guess, or is a stream."""
    notes: list[str]


async def answer(replay: Replay) -> Answer:
    """The replay must have been admitted."""
    environment = replay.access.environment
    snapshot = replay.snapshot
    reply = await replay.run()
    context = replay.evaluated_context
    assert context is not None

    flags = _chosen_flags(replay)
    explainer = environment.explainer(snapshot, context)
    decisions = await environment.evaluate_aside(
        lambda: [_explain(flag, explainer, replay) for flag in flags]
    )

    sdk_reply = None
    if reply.body and not replay.is_route_guessed:
        sdk_reply = {"status": reply.status, "body": orjson.loads(reply.body)}
    request = {
        "api": replay.api.name,
        "method": replay.request.method,
        "route": replay.route.path,
        "key": fingerprint(replay.key),
    }
    return Answer(
        environment=environment.name,
        context=context.attributes,
        decisions=decisions,
        request=request,
        reply=sdk_reply,
        notes=replay.notes + _missing_inputs(replay, context),
    )


def _chosen_flags(replay: Replay) -> list[Flag]:
    flags = {flag.key.name: flag for flag in replay.snapshot.visible(Scope())}
    wanted = replay.question.flag
    if wanted is None:
        names = replay.named_flags or flags
        return [flags[name] for name in names if name in flags]

    if wanted not in flags:
        message = f"there is no flag {wanted!r}"
        close_matches = difflib.get_close_matches(wanted, flags, n=1)
        if close_matches:
            message += f"; the nearest is {close_matches[0]!r}"
        raise RefusalError(404, message)
    return [flags[wanted]]


def _explain(flag: Flag, explainer: Explainer, replay: Replay) -> Explanation:
    scope = replay.access.scope
    if not scope.sees(flag):
        return explain_hidden(flag.key, scope.why_hidden(flag))

    only = replay.name_filter
    if replay.renderer is not None and only is not None and not only.admits(flag.key.name):
        return explain_hidden(flag.key, "the request's flagNames or namePrefix leaves it out")

    explanation = explainer.explain(flag.key)
    status = explainer.decision(flag.key).remark
    if status:
        explanation.add_step(f"the big segments' status is {status.name}", depth=0)
    if status in _STORE_HINTS:
        explanation.hints.append(_STORE_HINTS[status])

    if replay.renderer is not None and not replay.is_bare_context:
        piece = replay.renderer(flag.key.name, explainer.decision(flag.key))
        explanation.sdk_gets = piece.strip(b",\n").decode()
    return explanation


def _missing_inputs(replay: Replay, context: Context) -> list[str]:
    """What a real request brings with it, and this one was not given."""
    environment = replay.access.environment
    subject = environment.dialect.subject(context.attributes)

    notes = []
    for name, setting in environment.settings.attributes.items():
        is_given = setting.header in replay.request.headers if setting.header else True
        if not is_given and not (replay.is_bare_context and name in subject):
            notes.append(f"{name} comes from the header {setting.header}, which was not given.")

    address = environment.dialect.address_attribute
    if address and address not in subject and replay.snapshot.schedule.has_test_of(address):
        notes.append(f"Some rules read {address}, and the user's address was not given.")
    return notes
