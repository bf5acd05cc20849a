"""Encoding of messages as msgpack, and validation of every message that is received."""

import struct
from typing import Literal

import msgspec
import numpy as np

from ..casefile.arrays import Array
from .messages import MAX_VALUE, VERSION, Hello, ToAgent, ToCoordinator, Welcome

MAX_MESSAGE_BYTES = 8 * 2**20
# Many LCs' rows travel together up to this size, which leaves room for a Final's two matrices and the names.
MAX_MATRIX_BYTES = 2 * 2**20

_FLOAT = np.dtype("<f8")
# A float's last byte holds its sign and the top of its exponent. Reading that is quicker than any numpy call.
_VALID_TOP_BYTES = bytes(byte for byte in range(256) if byte & 0x7F < struct.pack("<d", MAX_VALUE)[7])
_FOR_COORDINATOR = msgspec.msgpack.Decoder(ToCoordinator)
_FOR_AGENT = msgspec.msgpack.Decoder(ToAgent)
_DECODE_ERRORS = (msgspec.DecodeError, UnicodeDecodeError, RecursionError, OverflowError)

encode = msgspec.msgpack.Encoder().encode


class MalformedMessage(Exception):
    """A received message is invalid, and is to be dropped and counted. The text, if any, gives the cause."""


class VersionMismatch(Exception):
    """The peer speaks another version of the protocol."""

    def __init__(self, version: int) -> None:
        self.version = version


class _Greeting(msgspec.Struct):
    """The part of a greeting that every version of the protocol keeps."""

    type: Literal["hello", "welcome"]
    version: int


def decode_for_coordinator(data: bytes) -> ToCoordinator:
    """Decode a message from an LC. Raises MalformedMessage or VersionMismatch."""
    return _decode(_FOR_COORDINATOR, data)


def decode_for_agent(data: bytes) -> ToAgent:
    """Decode a message from the coordinator. Raises MalformedMessage or VersionMismatch."""
    return _decode(_FOR_AGENT, data)


def _decode(decoder: msgspec.msgpack.Decoder, data: bytes):  # noqa: ANN202 (the callers state the type)
    if len(data) > MAX_MESSAGE_BYTES:
        raise MalformedMessage(f"it is over {MAX_MESSAGE_BYTES // 2**20} MiB")
    try:
        message = decoder.decode(data)
    except _DECODE_ERRORS as error:
        try:
            version = msgspec.msgpack.decode(data, type=_Greeting).version
        except _DECODE_ERRORS:
            version = VERSION
        if version != VERSION:
            raise VersionMismatch(version) from None
        raise MalformedMessage(str(error)[:200]) from None
    if type(message) in (Hello, Welcome) and message.version != VERSION:
        raise VersionMismatch(message.version)
    return message


def pack(rows: Array) -> bytes:
    """Return an array as little-endian float64 bytes, row by row."""
    return rows.astype(_FLOAT, copy=False).tobytes()


def unpack(data: bytes, count: int) -> Array:
    """Return the `count` floats in `data`. Raises MalformedMessage for another length, or a value out of range."""
    if len(data) != 8 * count:
        raise MalformedMessage(f"a matrix has {len(data)} bytes, where {count} float64 values need {8 * count}")
    if data[7::8].translate(None, _VALID_TOP_BYTES):
        raise MalformedMessage("a matrix holds a value that is not finite, or is absurdly large")
    return np.frombuffer(data, _FLOAT)
