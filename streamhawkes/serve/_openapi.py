"""The OpenAPI document, made from the classes that read the questions and write the answers."""

from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from streamhawkes.serve._answers import (
    Error,
    IncidentList,
    IncidentQuery,
    Key,
    KeyList,
    KeyListQuery,
    KeyQuery,
    Status,
)

_SCHEMAS = "#/components/schemas/"
_ERRORS = (
    "400 for a wrong parameter, 401 without the token, 403 for a foreign Host, 404 for an unknown "
    "key, 429 if too many requests wait, and 503 while a long batch is under way."
)


class _Operation(NamedTuple):
    name: str
    summary: str
    query: type[BaseModel] | None
    answer: type[BaseModel]


_OPERATIONS = {
    "/api/status": _Operation("getStatus", "The feed's health", None, Status),
    "/api/keys": _Operation("listKeys", "Search, sort and page the keys", KeyListQuery, KeyList),
    "/api/keys/{key}": _Operation("getKey", "A key's forecast as of now", KeyQuery, Key),
    "/api/key": _Operation("findKey", "The same for a key that no path can hold", KeyQuery, Key),
    "/api/incidents": _Operation("listIncidents", "Incidents", IncidentQuery, IncidentList),
}


@cache
def document() -> dict[str, Any]:
    answers: list[type[BaseModel]] = [Error, Status, KeyList, Key, IncidentList]
    _, schemas = models_json_schema(
        [(answer, "serialization") for answer in answers], ref_template=_SCHEMAS + "{model}"
    )
    return {
        "openapi": "3.1.0",
        "info": {"title": "streamhawkes", "version": version("streamhawkes")},
        "paths": {path: {"get": _described(path, get)} for path, get in _OPERATIONS.items()},
        "components": {
            "schemas": schemas["$defs"],
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
        "security": [{}, {"token": []}],
    }


def _described(path: str, operation: _Operation) -> dict[str, Any]:
    fields = operation.query.model_json_schema()["properties"] if operation.query else {}
    return {
        "operationId": operation.name,
        "summary": operation.summary,
        "parameters": [
            {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
            if f"{{{name}}}" in path
            else {"name": name, "in": "query", "schema": schema}
            for name, schema in fields.items()
        ],
        "responses": {
            "200": _response(operation.answer, operation.answer.__doc__),
            "default": _response(Error, _ERRORS),
        },
    }


def _response(answer: type[BaseModel], description: str | None) -> dict[str, Any]:
    content = {"application/json": {"schema": {"$ref": _SCHEMAS + answer.__name__}}}
    return {"description": description or answer.__name__, "content": content}
