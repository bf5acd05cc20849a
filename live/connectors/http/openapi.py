"""A party's OpenAPI document, which lists its own measurement points and series."""

from importlib.metadata import version

from ...mailbox import PartyView
from .. import parsing
from . import limits
from .documents import HEALTH_STATUSES, MODES, Document, has_setpoint, is_mode, member_keys, required_columns

_VERSION = version("microdispatch")
_TEXT, _NUMBER = {"type": "string"}, {"type": "number"}
_TIMESTAMP = {"type": "string", "format": "date-time"}
_OPTIONAL_TIMESTAMP = _TIMESTAMP | {"type": ["string", "null"]}
_COLUMN = {"type": "array", "items": {"type": ["number", "null"]}}
_INPUT_TIME = {
    "type": "string",
    "description": f"ISO 8601, in {parsing.YEARS[0]} to {parsing.YEARS[-1]}. With no offset, in the party's time zone.",
    "examples": ["2026-06-01T14:00:00+02:00"],
}
_INPUT_NUMBER = {
    "type": ["number", "string"],
    "minimum": -parsing.MAX_VALUE,
    "maximum": parsing.MAX_VALUE,
    "description": "A number, which may be in a string.",
}
_MEASURED_TYPES = ["number", "boolean", "string", "null", "array", "object"]
_MEASUREMENT_RULES = (
    'A value is a number, which may be in a string, or true, false, "on" or "off". null, "unavailable" and "unknown" '
    "mean no reading. Any other value or key is ignored with a warning, or refused if there is nothing else."
)
_PARTY_ERRORS = {422: "A field is wrong.", 503: "The party is too busy. Send it again."}
_BODY_ERRORS = {
    400: "The body is not JSON.",
    408: f"The body took more than {limits.CLIENT_SECONDS:g} s.",
    413: f"The body is larger than {limits.MAX_BODY_BYTES} bytes.",
    415: "The body is compressed.",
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


def _change(summary: str, errors: dict[int, str]) -> Document:
    accepted = _json("The party has applied it.", _object({"warnings": _list(_TEXT)}))
    return {"summary": summary, "responses": {"200": accepted} | _error_responses(errors)}


def _put(summary: str, schema: Document) -> Document:
    """Return a PUT, and the POST that does the same."""
    body = {"requestBody": _json(summary, schema) | {"required": True}}
    return {method: _change(summary, _BODY_ERRORS | _PARTY_ERRORS) | body for method in ("put", "post")}


def _delete(summary: str) -> Document:
    return {"delete": _change(summary, _PARTY_ERRORS)}


def _measurement_schemas(descriptions: dict[str, str]) -> Document:
    """Return the schema of each measurement point. A site's may be given flat, as "device/key", or nested."""
    schemas: Document = {key: {"type": _MEASURED_TYPES, "description": text} for key, text in descriptions.items()}
    for device in dict.fromkeys(key.partition("/")[0] for key in descriptions if "/" in key):
        own = {key.partition("/")[2]: text for key, text in descriptions.items() if key.startswith(device + "/")}
        nested = _object({}, _measurement_schemas(own), others=True) | {"type": _MEASURED_TYPES, "minProperties": 0}
        schemas[device] = {"anyOf": [schemas[device], nested]} if device in schemas else nested
    return schemas


def _command_schemas(view: PartyView) -> Document:
    mode = {"type": ["string", "null"], "enum": [*MODES, None]}
    limit = {"type": ["number", "null"], "description": "The most that it may give, or null if it is not curtailed."}
    return {key: mode if is_mode(key) else limit for key in view.commands}


def _setpoint_paths(view: PartyView) -> Document:
    required = {
        "power": _NUMBER,
        "valid_until": _TIMESTAMP,
        "status": _TEXT,
        "time": _TIMESTAMP,
        "warnings": _list(_TEXT),
    }
    switches = {key: {"type": "boolean"} for key in ["on", *member_keys(view, "on")]}
    powers = dict.fromkeys(member_keys(view, "power"), _NUMBER)
    setpoint = _object(required, _command_schemas(view) | switches | powers)
    override = _object({"power": _INPUT_NUMBER, "until": _INPUT_TIME})
    return {
        "/setpoint": _get("The power to give to the bus, and until when.", setpoint),
        "/override": _put("Fix the power until a time in the future.", override) | _delete("Lift the override."),
    }


def _series_operations(view: PartyView) -> Document:
    value = _INPUT_NUMBER | {
        "type": ["number", "string", "null"],
        "description": 'A number, which may be in a string. null, "unavailable" and "unknown" leave a gap.',
    }
    push = _object({"times": _list(_INPUT_TIME, minItems=1), "values": _list(value, minItems=1)})
    pushed = _object({"times": _list(_TIMESTAMP), "values": _COLUMN, "until": _OPTIONAL_TIMESTAMP})
    operations = (
        _put("A new forecast or tariff: times in any order, and a value for each.", push)
        | _get("What was pushed, and when its last value ends.", pushed)
        | _delete("Drop what was pushed, so that the party's file holds again.")
    )
    key = {"name": "key", "in": "path", "required": True, "schema": _TEXT | {"enum": view.series_keys}}
    for operation in operations.values():
        operation["parameters"] = [key]
        operation["responses"] |= _error_responses({404: "The party has no such series."})
    return operations


def _paths(view: PartyView) -> Document:
    required = {"times": _list(_TIMESTAMP), "statuses": _list(_TEXT), **dict.fromkeys(required_columns(view), _COLUMN)}
    commands = {key: _list(schema) for key, schema in _command_schemas(view).items()}
    plan = _object(required, dict.fromkeys(view.plan.values, _COLUMN) | commands, others=_COLUMN)
    time = _INPUT_TIME | {"type": ["string", "null"]}
    measurement = _object({}, _measurement_schemas(view.gauges) | {"time": time}, others=True)
    measurement |= {"minProperties": 1, "description": _MEASUREMENT_RULES}
    health_details = {"planned_at": _OPTIONAL_TIMESTAMP, "warnings": _list(_TEXT), "problems": _list(_TEXT)}
    health = _object({"status": {"enum": HEALTH_STATUSES}}, health_details)
    page = {"description": "The live page.", "content": {"text/html": {"schema": _TEXT}}}
    paths = {
        "/plan": _get("The plan, from the present slot on.", plan),
        "/measurement": _put("At least one measured value, and when it was measured if not now.", measurement),
        "/health": _get("Whether all is well. The details need the token, if there is one.", health),
        "/view": _get("What the live page shows. Its form may change with the version.", {"type": "object"}),
        "/openapi.json": _get("This document.", {"type": "object"}),
        "/": {"get": {"summary": "The live page.", "responses": {"200": page}}},
    }
    paths["/health"]["get"]["responses"]["503"] = _json("The plan is stale, or the party has a problem.", health)
    if has_setpoint(view):
        paths |= _setpoint_paths(view)
    if view.series_keys:
        paths["/series/{key}"] = _series_operations(view)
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
