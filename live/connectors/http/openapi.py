"""A party's OpenAPI document, which lists its own measurement points and series."""

from importlib.metadata import version

from ...mailbox import PartyView
from . import limits
from .documents import Document, has_setpoint, required_columns

_VERSION = version("microdispatch")
_TEXT, _NUMBER = {"type": "string"}, {"type": "number"}
_TIMESTAMP = {"type": "string", "format": "date-time"}
_INPUT_TIME = {
    "type": "string",
    "description": f"ISO 8601, in {limits.YEARS[0]} to {limits.YEARS[-1]}. With no offset, in the party's time zone.",
    "examples": ["2026-06-01T14:00:00+02:00"],
}
_BODY_ERRORS = {
    400: "The body is not JSON.",
    408: f"The body took more than {limits.CLIENT_SECONDS:g} s.",
    413: f"The body is larger than {limits.MAX_BODY_BYTES} bytes.",
    415: "The body is compressed.",
    422: "A field is wrong.",
    503: "The party is too busy. Send it again.",
}


def _list(items: Document, **more: object) -> Document:
    return {"type": "array", "items": items, **more}


def _object(required: Document, optional: Document | None = None, others: Document | bool = False) -> Document:
    listed = {"required": list(required)} if required else {}
    return {"type": "object", "properties": required | (optional or {}), "additionalProperties": others, **listed}


def _json(description: str, schema: Document) -> Document:
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def _error_responses(causes: dict[int, str]) -> Document:
    return {str(status): _json(cause, {"$ref": "#/components/schemas/Refusal"}) for status, cause in causes.items()}


def _get(summary: str, schema: Document) -> Document:
    return {"get": {"summary": summary, "responses": {"200": _json(summary, schema)}}}


def _put(summary: str, schema: Document) -> Document:
    accepted = _json("It is on disk.", _object({"warnings": _list(_TEXT)}))
    body = _json(summary, schema) | {"required": True}
    return {
        "put": {
            "summary": summary,
            "requestBody": body,
            "responses": {"200": accepted} | _error_responses(_BODY_ERRORS),
        }
    }


def _measurement_schemas(descriptions: dict[str, str]) -> Document:
    """Return the schema of each measurement point. A site's may be given flat, as "device/key", or nested."""
    schemas: Document = {
        key: {"type": ["number", "boolean"], "description": text} for key, text in descriptions.items()
    }
    for device in dict.fromkeys(key.partition("/")[0] for key in descriptions if "/" in key):
        own = {key.partition("/")[2]: text for key, text in descriptions.items() if key.startswith(device + "/")}
        nested = _object({}, _measurement_schemas(own)) | {"minProperties": 1}
        schemas[device] = {"anyOf": [schemas[device], nested]} if device in schemas else nested
    return schemas


def _paths(view: PartyView) -> Document:
    warnings = _list(_TEXT)
    column = _list({"type": ["number", "null"]})
    columns = dict.fromkeys(required_columns(view), column)
    required = {"times": _list(_TIMESTAMP), "statuses": _list(_TEXT), **columns}
    plan = _object(required, dict.fromkeys(view.plan.values, column), others=column)
    measurement = _object({}, _measurement_schemas(view.gauges) | {"time": _INPUT_TIME}) | {"minProperties": 1}
    health_details = {"planned_at": _TIMESTAMP | {"type": ["string", "null"]}, "warnings": warnings}
    health = _object({"status": {"enum": ["ok", "stale"]}}, health_details)
    page = {"description": "The live page.", "content": {"text/html": {"schema": _TEXT}}}
    paths = {
        "/plan": _get("The plan, from the present slot on.", plan),
        "/measurement": _put("At least one measured value, and when it was measured if not now.", measurement),
        "/health": _get("Whether the plan is fresh. The details need the token, if there is one.", health),
        "/view": _get("What the live page shows. Its form may change with the version.", {"type": "object"}),
        "/openapi.json": _get("This document.", {"type": "object"}),
        "/": {"get": {"summary": "The live page.", "responses": {"200": page}}},
    }
    paths["/health"]["get"]["responses"]["503"] = _json("The plan is stale.", health)
    if has_setpoint(view):
        fields = {
            "power": _NUMBER,
            "valid_until": _TIMESTAMP,
            "status": _TEXT,
            "time": _TIMESTAMP,
            "warnings": warnings,
        }
        answer = _object(fields, {"on": {"type": "boolean"}})
        paths["/setpoint"] = _get("The power to give to the bus, and until when.", answer)
    if view.series_keys:
        values = _list(_NUMBER | {"minimum": -limits.MAX_VALUE, "maximum": limits.MAX_VALUE}, minItems=1)
        series = _object({"times": _list(_INPUT_TIME, minItems=1), "values": values})
        paths["/series/{key}"] = push = _put("A new forecast or tariff: rising times, and a value for each.", series)
        key = {"name": "key", "in": "path", "required": True, "schema": _TEXT | {"enum": view.series_keys}}
        push["put"]["parameters"] = [key]
        push["put"]["responses"] |= _error_responses({404: "The party has no such series."})
    return paths


def openapi(view: PartyView, *, has_token: bool) -> Document:
    """Return the OpenAPI 3.1 document of the party's endpoint."""
    paths = _paths(view)
    components: Document = {"schemas": {"Refusal": _object({"error": _TEXT, "field": _TEXT})}}
    if has_token:
        components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, methods in paths.items():
        for operation in methods.values():
            operation["responses"] |= _error_responses({403: "It comes from another site's page."})
            if has_token and path == "/health":
                operation["security"] = [{"token": []}, {}]
            elif has_token and path != "/":
                operation["security"] = [{"token": []}]
                operation["responses"] |= _error_responses({401: "The token is missing or wrong."})
    info = {"title": f"microdispatch: {view.name}", "version": _VERSION}
    return {"openapi": "3.1.0", "info": info, "paths": paths, "components": components}
