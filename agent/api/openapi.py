"""The API's OpenAPI description, derived from the table that routes it."""

from collections.abc import Iterable
from typing import Any

import msgspec

from agent import __version__
from agent.api.endpoints import ApiRequest, Endpoint


class Error(msgspec.Struct):
    message: str


def with_description(endpoints: Iterable[Endpoint]) -> list[Endpoint]:
    async def describe(request: ApiRequest) -> dict[str, Any]:
        return _document(described, request.base_url)

    described = [*endpoints, Endpoint("GET", "/v2/openapi.json", "This description", describe, reply=dict)]
    return described


def _document(endpoints: list[Endpoint], base_url: str) -> dict[str, Any]:
    kinds = [Error, *(k for e in endpoints for k in (e.body, e.reply) if k and not isinstance(k, str))]
    references, components = msgspec.json.schema_components(kinds, ref_template="#/components/schemas/{name}")
    schemas = dict(zip(kinds, references, strict=True))
    paths: dict[str, dict[str, Any]] = {}
    for endpoint in endpoints:
        paths.setdefault(endpoint.path, {})[endpoint.method.lower()] = _operation(endpoint, schemas)
    return {
        "openapi": "3.1.0",
        "info": {"title": "slimfn management API", "version": __version__},
        "servers": [{"url": base_url}],
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "schemas": components,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(endpoint: Endpoint, schemas: dict[Any, Any]) -> dict[str, Any]:
    def content(kind: Any) -> dict[str, Any]:
        return {
            "content": {kind: {}}
            if isinstance(kind, str)
            else {"application/json": {"schema": schemas[kind]}}
        }

    text = {"schema": {"type": "string"}}
    operation: dict[str, Any] = {
        "summary": endpoint.summary,
        "parameters": [
            *({"name": name, "in": "path", "required": True, **text} for name in endpoint.pattern.groupindex),
            *(
                {"name": name, "in": "query", "description": about, **text}
                for name, about in endpoint.query.items()
            ),
        ],
        "responses": {
            str(endpoint.status): {
                "description": "The result",
                **(content(endpoint.reply) if endpoint.reply else {}),
            },
            "default": {"description": "A failure", **content(Error)},
        },
    }
    if endpoint.body:
        operation["requestBody"] = {"required": True, **content(endpoint.body)}
    return operation
