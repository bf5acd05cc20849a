"""Reading of a request's body as a JSON object."""

import asyncio
import json
from typing import Any

from aiohttp import HttpVersion11, web
from aiohttp.http import HttpProcessingError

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
