"""The OpenAPI 3.1 document, derived from the routes' signatures."""

import inspect
import re
from collections.abc import Sequence
from typing import Any, Literal

from pydantic import TypeAdapter

from ... import __version__
from ._problems import MEDIA_TYPE, ProblemDocument
from ._routing import Route

_REFERENCE = "#/components/schemas/{model}"
_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "A call repeated with the same key creates nothing new.",
    "schema": {"type": "string", "minLength": 1, "maxLength": 200},
}


def document(routes: Sequence[Route], prefix: str) -> dict[str, Any]:
    wanted: list[tuple[object, Literal["validation", "serialization"], TypeAdapter[Any]]] = [
        ("problem", "serialization", TypeAdapter(ProblemDocument))
    ]
    for route in routes:
        wanted += [(route, "validation", route.body)] if route.body else []
        wanted += [(route, "serialization", route.result)] if route.result else []
    schemas, definitions = TypeAdapter.json_schemas(wanted, ref_template=_REFERENCE)
    components = definitions["$defs"]
    paths: dict[str, dict[str, Any]] = {}
    for route in routes:
        parameters = route.parameters.model_json_schema(ref_template=_REFERENCE)
        components = parameters.get("$defs", {}) | components
        operation = _operation(route, parameters, schemas)
        paths.setdefault(prefix + route.path, {})[route.method.lower()] = operation
    return {
        "openapi": "3.1.0",
        "info": {"title": "Negawatt operator API", "version": __version__},
        "security": [{"token": []}],
        "paths": paths,
        "components": {
            "schemas": components,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _operation(route: Route, parameters: dict[str, Any], schemas: dict[Any, Any]) -> dict[str, Any]:
    summary, _, description = (inspect.getdoc(route.handler) or route.handler.__name__).partition("\n\n")
    success: dict[str, Any] = {"description": "Success"}
    if route.result or route.produces:
        success["content"] = {media_type: {} for media_type in route.produces}
    if route.result:
        success["content"]["application/json"] = {"schema": schemas[route, "serialization"]}
    failure = {
        "description": "A problem",
        "content": {MEDIA_TYPE: {"schema": schemas["problem", "serialization"]}},
    }
    operation: dict[str, Any] = {
        "operationId": re.sub(r"\W+", "_", f"{route.method.lower()} {route.path}").strip("_"),
        "summary": summary,
        "description": description,
        "tags": [route.tag or route.path.split("/")[1]],
        "parameters": [
            {
                "name": name,
                "in": "path" if name in route.path_names else "query",
                "required": name in parameters.get("required", ()),
                "schema": schema,
            }
            for name, schema in parameters["properties"].items()
        ]
        + [_IDEMPOTENCY_KEY] * route.idempotent,
        "responses": {str(route.status): success, "default": failure},
    }
    if route.body:
        content = {"application/json": {"schema": schemas[route, "validation"]}}
        operation["requestBody"] = {
            "required": route.body_default is inspect.Parameter.empty,
            "content": content,
        }
    elif route.takes_bytes:
        operation["requestBody"] = {"required": True, "content": {kind: {} for kind in route.consumes}}
    return operation
