"""OpenFeature's Remote Evaluation Protocol."""

from functools import lru_cache
from urllib.parse import quote

from edge.api.ofrep import changes
from edge.dialects import ofrep
from edge.engine.document import encode
from edge.engine.tree import Role
from edge.engine.types import Context, Decision, Json, Reason
from edge.errors import RefusalError
from edge.server.exchange import Exchange
from edge.server.payloads import Payload, enclose, json_reply, reply
from edge.server.reply import Reply


def result(name: str, decision: Decision) -> dict[str, Json]:
    if decision.reason is Reason.ERROR:
        return {
            "key": name,
            "errorCode": "PARSE_ERROR",
            "errorDetails": "this flag's rules are faulty",
        }
    # The Python provider insists on a variant, and both take null for a wrong type.
    value = {} if decision.value is None else {"value": decision.value}
    return {"key": name, **value, "variant": decision.variant, "reason": decision.reason}


def _render(name: str, decision: Decision) -> bytes:
    return b"," + encode(result(name, decision))


def error_body(error: RefusalError, exchange: Exchange) -> dict[str, Json]:
    flag = {"key": exchange.params["name"]} if "name" in exchange.params else {}
    return flag | {"errorCode": error.code or "GENERAL", "errorDetails": str(error)}


async def every(exchange: Exchange) -> Reply:
    pieces = exchange.render(await _context(exchange), _render)
    is_secret = exchange.access.scope.role is Role.BACKEND
    closing = b"]}" if is_secret else _with_stream(exchange.state.base_path, exchange.key)
    return reply(exchange, Payload(enclose(b'{"flags":[', pieces, closing)))


async def one(exchange: Exchange) -> Reply:
    name = exchange.params["name"]
    decision = exchange.decide(name, await _context(exchange))
    if decision is None:
        raise RefusalError(404, "this key has no flag of that name", "FLAG_NOT_FOUND")
    return json_reply(result(name, decision), 400 if decision.reason is Reason.ERROR else 200)


async def _context(exchange: Exchange) -> Context:
    return exchange.context(*ofrep.read((await exchange.context_body()).get("context")))


@lru_cache(maxsize=256)
def _with_stream(base_path: str, key: str) -> bytes:
    endpoint = {"requestUri": f"{base_path}{changes.PATH}?key={quote(key, safe='')}"}
    return b'],"eventStreams":[%b]}' % encode({"type": "sse", "endpoint": endpoint})
