"""Sealing an LC's schedule, so that the coordinator of a masked run can keep it without reading it."""

import math

import msgspec
import numpy as np
from msgspec.structs import replace

from ...casefile.horizon import Horizon
from ...protocol.codec import MalformedMessage, encode
from ...protocol.masked.masks import Masks
from ...protocol.messages import Window

# Choices are padded to a multiple of this many switches, so that a length does not show which LCs have any.
_PADDED_SWITCHES = 16
_COUNT_BYTES = 4


class SealedSchedule(msgspec.Struct, array_like=True):
    """One LC's part of a Final."""

    plan: bytes
    target: bytes
    choices: bytes


class Sealer:
    """Seals one LC's schedules, and opens each only for the run, the horizon and the window that it was made for."""

    def __init__(self, masks: Masks) -> None:
        self._masks = masks
        self._latest: tuple[Horizon, Window | None, bytes] | None = None

    def seal(self, schedule: SealedSchedule, horizon: Horizon, window: Window | None, run_id: bytes) -> bytes:
        """Return the schedule, encrypted and bound to this run, horizon and window.

        `run_id` is empty if the coordinator is of a release that does not name its run until the Final.
        """
        padded = replace(schedule, choices=_pad_choices(schedule.choices, horizon.slots))
        data = self._masks.seal(encode(padded), encode([horizon, window, run_id]))
        self._latest = horizon, window, data
        return data

    def unseal(self, data: bytes, horizon: Horizon, window: Window | None, run_id: bytes) -> SealedSchedule:
        """Return the schedule in `data`, or raise MalformedMessage if it is of any other run or window."""
        # This holds whatever id the coordinator gives its runs.
        if self._latest and self._latest[:2] == (horizon, window) and self._latest[2] != data:
            raise MalformedMessage
        for named in (run_id, b""):
            if opened := self._masks.unseal(data, encode([horizon, window, named])):
                padded = msgspec.msgpack.decode(opened, type=SealedSchedule)
                return replace(padded, choices=_unpad_choices(padded.choices))
        # Checkpoints and replays of earlier releases hold schedules with no context and no padding.
        if opened := self._masks.unseal(data, b""):
            return msgspec.msgpack.decode(opened, type=SealedSchedule)
        raise MalformedMessage


def _pad_choices(choices: bytes, slots: int) -> bytes:
    """Return the number of choices, then a bit for each, then zeros."""
    block_bits = _PADDED_SWITCHES * slots
    blocks = max(math.ceil(len(choices) / block_bits), 1)
    bits = np.packbits(np.frombuffer(choices, np.uint8)).tobytes()
    return len(choices).to_bytes(_COUNT_BYTES) + bits.ljust(blocks * block_bits // 8, b"\0")


def _unpad_choices(padded: bytes) -> bytes:
    count = int.from_bytes(padded[:_COUNT_BYTES])
    return np.unpackbits(np.frombuffer(padded[_COUNT_BYTES:], np.uint8))[:count].tobytes()
