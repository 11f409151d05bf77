"""The routes of OFREP, the OpenFeature Remote Evaluation Protocol."""

from edge.api.ofrep import changes, evaluate
from edge.engine.tree import Role
from edge.server.exchange import Exchange
from edge.server.routing import Api, Guard, Route, header_key

_OTHER_KEY_HEADERS = ("X-API-Key", "X-ConfigCat-SdkId", "X-ConfigCat-SdkKey")


def _key_in_query_or_header(exchange: Exchange) -> str | None:
    return exchange.query.get("key") or header_key(exchange)


_ANY_KEY = Guard(
    roles=tuple(Role),
    other_key_headers=_OTHER_KEY_HEADERS,
    place="the Authorization or X-API-Key header",
)
# A browser's EventSource cannot send headers, so the stream takes its key in the URL.
# A backend key is a secret and must stay out of URLs, so it does not open the stream.
_PUBLIC_KEY = Guard(
    roles=(Role.FRONTEND, Role.MOBILE),
    find_key=_key_in_query_or_header,
    other_key_headers=_OTHER_KEY_HEADERS,
    place="the query, as ?key=",
)

API = Api(
    "OpenFeature",
    (
        Route(
            "POST",
            "/ofrep/v1/evaluate/flags",
            evaluate.all_flags,
            guard=_ANY_KEY,
            summary="Every flag's value",
        ),
        Route(
            "POST",
            "/ofrep/v1/evaluate/flags/{name*}",
            evaluate.one_flag,
            guard=_ANY_KEY,
            summary="One flag's value",
        ),
        Route(
            "GET POST",
            changes.PATH,  # /changes
            changes.stream,
            guard=_PUBLIC_KEY,
            summary="A stream that says when to fetch again",
        ),
    ),
    error_body=evaluate.error_body,
    sdk_view=evaluate.SDK_VIEW,
)
