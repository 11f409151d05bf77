from edge.api.ofrep import changes, evaluate
from edge.engine.tree import Role
from edge.server.exchange import Exchange
from edge.server.routing import Api, Guard, Route, header_key

_OTHER_KEY_HEADERS = ("X-API-Key", "X-ConfigCat-SdkId", "X-ConfigCat-SdkKey")


def _key(exchange: Exchange) -> str | None:
    return header_key(exchange) or next(
        filter(None, map(exchange.request.headers.get, _OTHER_KEY_HEADERS)), None
    )


_ANY = Guard(tuple(Role), _key, "the Authorization or X-API-Key header")
# An EventSource can send no header, and a secret key has no place in a URL.
_PUBLIC = Guard(
    (Role.FRONTEND, Role.MOBILE), lambda it: it.query.get("key") or _key(it), "the query, as ?key="
)

API = Api(
    "OpenFeature",
    (
        Route("POST", "/ofrep/v1/evaluate/flags", evaluate.every, _ANY, "Every flag's value"),
        Route("POST", "/ofrep/v1/evaluate/flags/{name*}", evaluate.one, _ANY, "One flag's value"),
        Route(
            "GET", changes.PATH, changes.stream, _PUBLIC, "A stream that says when to fetch again"
        ),
    ),
    error_body=evaluate.error_body,
)
