"""The identity under which a journal stores a combination's runs. It must not change from release to release.

An identity is a hash of the settings. Each release so far hashed every setting that it had, defaults included, so those
are listed here and always hashed. A setting that was added later is hashed only where it differs from its default.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from msgspec import NODEFAULT, Struct, structs

from .inputs import fingerprint

# The first two releases hashed their version number, which was the same.
_FIRST_VERSION = "0.1.0"
_REPLAY_KEYS = frozenset({"until", "start", "cold"})


@dataclass(frozen=True)
class HashedKeys:
    """The keys of `[admm]` and of a faults file that are hashed even at their defaults."""

    admm: frozenset[str]
    faults: frozenset[str]


FIRST_RELEASE = HashedKeys(
    admm=frozenset(
        {"schedule", "rho", "step", "stop", "fallback", "max_iterations"}
        | {"time_limit", "join_timeout", "outage_timeout", "on_outage"}
    ),
    faults=frozenset(
        {"seed", "link", "outage", "partition", "kill", "agents", "agent", "process", "direction"}
        | {"loss", "burst_loss", "burst_length", "duplicate", "delay_ms", "jitter_ms"}
        | {"at", "after_iteration", "duration", "restart_after"}
    ),
)
CURRENT = HashedKeys(
    admm=FIRST_RELEASE.admm | {"turn_timeout", "masked", "effort", "seed"},
    faults=FIRST_RELEASE.faults | {"rate_kbit_s"},
)


def run_identity(
    keys: HashedKeys, problem: str, admm: Struct, faults: Struct, options: list[Any], replay: Struct | None
) -> str:
    """Return a hash of all that decides a run's outcome, except its seed. `problem` is the hash of the case's files."""
    case = fingerprint([problem, _hashed_form(admm, keys.admm)])
    parts = [_FIRST_VERSION, case, _hashed_form(faults, keys.faults), *options]
    if replay:
        parts.append(_hashed_form(replay, _REPLAY_KEYS))
    return fingerprint(parts)


def _hashed_form(value: Any, always: Collection[str]) -> Any:
    """Return `value` with each record as a table, less the keys that are at their defaults and not in `always`."""
    if isinstance(value, list):
        return [_hashed_form(item, always) for item in value]
    if not isinstance(value, Struct):
        return value
    table = {}
    for field in structs.fields(value):
        item = getattr(value, field.name)
        default = field.default if field.default_factory is NODEFAULT else field.default_factory()
        if field.encode_name in always or item != default:
            table[field.encode_name] = _hashed_form(item, always)
    return table
