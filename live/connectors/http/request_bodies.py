"""Parsing of a request's body as a measurement or a series."""

import asyncio
import json
import math
from collections.abc import Iterator
from datetime import datetime
from typing import Any
from zoneinfo import ZoneInfo

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

from ...mailbox import Measurement, SeriesPush
from . import limits
from .access import HttpError


async def read_object(request: web.BaseRequest) -> dict[str, Any]:
    """Return the body as a JSON object. The content type is ignored, since curl labels everything as a form."""
    try:
        # Integers are read as floats, since an integer of many digits is slow to read and may fit no float.
        document = json.loads(await _read_body(request), parse_int=float)
    except json.JSONDecodeError as error:
        raise HttpError(400, "body", f"is not JSON: {error}") from None
    except UnicodeError:
        raise HttpError(400, "body", "is not UTF-8") from None
    except RecursionError:
        raise HttpError(400, "body", "is nested too deeply") from None
    if not isinstance(document, dict):
        raise HttpError(422, "body", "must be a JSON object")
    return document


async def _read_body(request: web.BaseRequest) -> bytearray:
    """Return the body's bytes, within the limits on size and time."""
    too_large = HttpError(413, "body", f"is larger than {limits.MAX_BODY_BYTES:,} bytes")
    if (request.content_length or 0) > limits.MAX_BODY_BYTES:
        raise too_large
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise HttpError(415, "Content-Encoding", "a body must not be compressed")
    body = bytearray()
    try:
        async with asyncio.timeout(limits.CLIENT_SECONDS):
            expects = request.headers.get("Expect", "").lower() == "100-continue"
            if expects and request.version == HttpVersion11 and request.transport:
                request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            async for chunk in request.content.iter_any():
                body += chunk
                if len(body) > limits.MAX_BODY_BYTES:
                    raise too_large
    except TimeoutError:
        raise HttpError(408, "body", f"did not arrive within {limits.CLIENT_SECONDS:g} s") from None
    except (OSError, HttpProcessingError, web.RequestPayloadError):
        raise HttpError(400, "body", "is cut short, or its chunks are malformed") from None
    return body


def parse_measurement(body: dict[str, Any], zone: ZoneInfo) -> Measurement:
    """Return the measurement in a body. A nested key becomes "device/key", and a time with no offset is in `zone`."""
    time = _parse_time(body.pop("time"), "time", zone).timestamp() if "time" in body else None
    values: dict[str, float] = {}
    for key, value in _flatten(body, ""):
        if key in values:
            raise HttpError(422, key, "is given twice")
        if not isinstance(value, float | bool) or not math.isfinite(value):
            raise HttpError(422, key, "must be a finite number, true or false")
        values[key] = float(value)
    if not values:
        raise HttpError(422, "body", 'holds no measurement, such as {"power": 1.5}')
    return Measurement(values, time)


def _flatten(body: dict[str, Any], prefix: str) -> Iterator[tuple[str, object]]:
    for name, value in body.items():
        key = _check_key_length(prefix + name)
        if isinstance(value, dict) and value:
            yield from _flatten(value, key + "/")
        else:
            yield key, value


def _check_key_length(key: str) -> str:
    """Return `key`, or refuse a long one: the party's search for the nearest known key would be slow."""
    if len(key) > limits.MAX_KEY_LENGTH:
        raise HttpError(422, key[:40] + "...", f"is longer than {limits.MAX_KEY_LENGTH} characters")
    return key


def parse_series_push(key: str, body: dict[str, Any], zone: ZoneInfo) -> SeriesPush:
    """Return the new values of the series `key`, from a body with increasing `times` and a value for each."""
    for field in body:
        if field not in ("times", "values"):
            raise HttpError(422, _check_key_length(field), "is not known; a series has `times` and `values`")
    for field in ("times", "values"):
        if not isinstance(body.get(field), list) or not body[field]:
            raise HttpError(422, field, "must be a list of at least one entry")
    texts, values = body["times"], body["values"]
    if len(values) != len(texts):
        raise HttpError(422, "values", f"has {len(values)} entries, but `times` has {len(texts)}")
    times: list[float] = []
    for index, (text, value) in enumerate(zip(texts, values, strict=True)):
        if not isinstance(value, float) or not abs(value) <= limits.MAX_VALUE:
            raise HttpError(422, f"values[{index}]", f"must be a number of at most {limits.MAX_VALUE:g} in size")
        moment = _parse_time(text, f"times[{index}]", zone)
        if times and moment.timestamp() <= times[-1]:
            # When the clocks go back, an hour comes twice.
            moment = moment.replace(fold=1)
            if moment.timestamp() <= times[-1]:
                raise HttpError(422, f"times[{index}]", "must be later than the time before it")
        times.append(moment.timestamp())
    return SeriesPush(_check_key_length(key), times, values)


def _parse_time(text: Any, field: str, zone: ZoneInfo) -> datetime:
    try:
        moment = datetime.fromisoformat(text)
    except (TypeError, ValueError):
        raise HttpError(422, field, "must be a time in ISO 8601, such as 2026-06-01T14:00:00+02:00") from None
    if moment.year not in limits.YEARS:
        raise HttpError(422, field, f"must be in the years {limits.YEARS[0]} to {limits.YEARS[-1]}")
    return moment if moment.tzinfo else moment.replace(tzinfo=zone)
