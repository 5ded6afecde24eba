"""The OpenAPI document as a page's content: each field's type, and a request to copy."""

import json
import shlex
from collections.abc import Mapping
from typing import Any, NamedTuple

Schema = Mapping[str, Any]

_PLACEMENT = "/v1/placements/{name}"
# So that the requests can be run from top to bottom.
_IDS = {"orders": "7", "visitors": "u-17"}
_ORDER = {("put", _PLACEMENT): -1, ("post", f"{_PLACEMENT}/reset"): 1, ("delete", _PLACEMENT): 2}


class Field(NamedTuple):
    name: str
    type: str
    is_required: bool
    description: str


class Route(NamedTuple):
    method: str
    path: str
    description: str
    command: str
    fields: list[Field]
    answer: list[Field]


def routes_of(api: Schema, url: str) -> list[Route]:
    schemas, routes = api["components"]["schemas"], []
    pairs = [(method, path) for path, methods in api["paths"].items() for method in methods]
    for method, path in sorted(pairs, key=lambda pair: _ORDER.get(pair, 0)):
        operation = api["paths"][path][method]
        body = _model(operation.get("requestBody", {}), schemas)
        answer = _model(operation["responses"].get("200", {}), schemas)
        address = url.rstrip("/") + path.format(
            name="example", id=_IDS.get(path.removeprefix("/v1/").partition("/")[0], "pot")
        )
        lines = [f"curl{f' -X {method.upper()}' * (method != 'get')} {shlex.quote(address)}"]
        if operation.get("security", api.get("security")):
            lines.append('-H "Authorization: Bearer $SLOTWISE_ADMIN_KEY"')
        for example in body.get("examples", ())[:1]:
            lines += [
                "-H 'Content-Type: application/json'",
                f"-d {shlex.quote(json.dumps(example))}",
            ]
        parts = operation["description"], " \\\n  ".join(lines)
        routes.append(
            Route(method.upper(), path, *parts, *(_fields(m, schemas) for m in (body, answer)))
        )
    return routes


def _model(message: Schema, schemas: Schema) -> Schema:
    schema = message.get("content", {}).get("application/json", {}).get("schema", {})
    name = schema.get("anyOf", [schema])[0].get("$ref", "").rpartition("/")[2]
    return dict(schemas.get(name, {}))


def _fields(model: Schema, schemas: Schema) -> list[Field]:
    required = model.get("required", ())
    return [
        Field(name, _type(field, schemas), name in required, field.get("description", ""))
        for name, field in model.get("properties", {}).items()
    ]


def _type(schema: Schema, schemas: Schema) -> str:
    if "$ref" in schema:
        fields = _fields(schemas[schema["$ref"].rpartition("/")[2]], schemas)
        return "{" + ", ".join(f"{field.name}: {field.type}" for field in fields) + "}"
    if "anyOf" in schema:
        return " | ".join(_type(branch, schemas) for branch in schema["anyOf"])
    if "enum" in schema:
        return " | ".join(map(json.dumps, schema["enum"]))
    if schema.get("type") == "array":
        return f"[{_type(schema.get('items', {}), schemas)}]"
    if isinstance(values := schema.get("additionalProperties"), Mapping):
        return f"{{string: {_type(values, schemas)}}}"
    return str(schema.get("type", "any"))
