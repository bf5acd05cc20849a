"""The messages. docs/reference/protocol.md is their specification.

`bytes` fields are rows of little-endian float64: one row per name, holding power for each slot and then, if the
grid needs reserve, reserve for each slot.
"""

from collections.abc import Iterable
from typing import Annotated, Literal, get_args

from msgspec import Meta, Struct

from ..casefile.horizon import Horizon
from ..casefile.limits import MAX_AGENTS, MAX_NAME_BYTES
from ..casefile.results.result import Status
from ..casefile.settings import Units

VERSION = 1
MAX_VALUE = 2.0**321
# A coordinator that numbers its turns from here on takes the optional fields. Earlier ones would drop such a message.
EXTENDED_NUMBERS = 2**52

Names = Annotated[list[Annotated[str, Meta(max_length=MAX_NAME_BYTES)]], Meta(min_length=1, max_length=MAX_AGENTS)]
Finite = Annotated[float, Meta(ge=-MAX_VALUE, le=MAX_VALUE)]
Rho = Annotated[float, Meta(ge=1 / MAX_VALUE, le=MAX_VALUE)]
Number = Annotated[int, Meta(ge=0, le=2**53)]
Ties = Literal["never", "at_zero_price", "at_any_price"]
_RISING_TIES = get_args(Ties)


def most_ties(each: Iterable[Ties | None]) -> Ties | None:
    known: list[Ties] = [ties for ties in each if ties]
    return max(known, key=_RISING_TIES.index) if known else None


class _Message(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The base of all messages. Each states its `tag`, which is its `type` on the wire and must never change."""


class Window(Struct, frozen=True, forbid_unknown_fields=True, array_like=True):
    """In rolling dispatch, the horizon that a message is about: that of the Welcome, `step` slots later."""

    step: Annotated[int, Meta(ge=-(2**40), le=2**40)]
    surcharge: Annotated[float, Meta(ge=0, le=MAX_VALUE)]
    """A slight price on buying, selling or spilling in the first slot, so that ties put those off."""
    left: Annotated[float, Meta(ge=1e-3, le=1)] = 1.0
    """The share of the first slot that has yet to pass."""
    lasts: Annotated[float, Meta(ge=0, le=MAX_VALUE)] = 0.0
    """Under `operate`, the seconds after which the next plan is due."""


CommitmentMode = Literal["relax", "choose", "hold", "bound"]


class CommitmentRequest(Struct, frozen=True, forbid_unknown_fields=True, array_like=True):
    """How a turn treats either-or decisions. The lists have an entry for each name.

    `choices` are those to hold, or to start from. A `nudge` other than 0 seeds a change that is forced on them.
    """

    mode: CommitmentMode
    choices: list[bytes]
    nudges: list[Number]


class MaskingGroup(Struct, frozen=True, forbid_unknown_fields=True):
    """Who adds up the sums of one epoch. `nonces` are those of the receivers' neighbours.

    `is_fresh` says that an LC has come, gone or been restarted since the epoch before.
    """

    members: Names
    nonces: dict[str, bytes]
    is_fresh: bool


class MaskedCommand(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """A round of the masked schedule. `targets` then holds one row for all names, and for `advance` a second."""

    action: Literal["census", "advance", "respond", "seal"]
    epoch: Number
    round: Number
    scale: Rho = 1.0
    """A typical power, in units of which the terms are sent."""
    source: Number | None = None
    """The round whose plan it goes on from, if not the latest."""
    keep: list[Number] = []
    place: Annotated[int, Meta(ge=0)] = 0
    mix: bytes = b""
    """For `advance`, the mixing weights. For `seal`, the run's id: released LCs would drop a field of its own."""
    weights: bytes = b""
    price_scales: tuple[Rho, Rho] = (1.0, 1.0)
    nudge_chance: Finite = 0.0
    circle: MaskingGroup | None = None


class Hello(_Message, frozen=True, tag="hello"):
    """Asks to join, and later whether the coordinator is still there. `horizon` is the one that the LCs have loaded."""

    version: int
    names: Names
    horizon: Horizon | None
    rolling: bool = False
    nonce: Annotated[bytes, Meta(max_length=32)] | None = None
    """Only once a Welcome has said that the run is masked. It is new with each process."""


class Welcome(_Message, frozen=True, tag="welcome"):
    version: int
    horizon: Horizon
    ready: bool
    units: Units | None = None
    masked: bool = False


class Refusal(_Message, frozen=True, tag="refusal"):
    reason: str


class Turn(_Message, frozen=True, tag="turn"):
    """If `chained`, each LC adds to its row what the one before it left over: that one's target minus its plan."""

    number: Number
    sent: Finite
    names: Names
    chained: bool
    rho: list[Rho]
    reserve_rho: list[Rho]
    targets: bytes
    tie_break: Annotated[float, Meta(ge=0, le=MAX_VALUE)] | None = None
    window: Window | None = None
    choosing: CommitmentRequest | None = None
    command: MaskedCommand | None = None


class Plan(_Message, frozen=True, tag="plan"):
    number: Number
    sent: Finite
    plans: bytes
    shared_costs: list[Finite | None]
    ties: Ties | None = None
    choices: list[bytes] | None = None
    """For each name, a byte for each of its switches and slots. Sent only to a coordinator that takes it."""
    scores: list[Finite] | None = None
    """For a turn with `choosing`: each plan's cost, less a constant that only its LC knows."""


class Busy(_Message, frozen=True, tag="busy"):
    """Still loading or solving."""


class Ping(_Message, frozen=True, tag="ping"):
    number: Number


class Ack(_Message, frozen=True, tag="ack"):
    """Answers a Ping or a Final."""

    number: Number


class Decline(_Message, frozen=True, tag="decline"):
    """Answers a Final in place of an Ack: these LCs cannot follow their plans."""

    number: Number
    names: Names


class Final(_Message, frozen=True, tag="final"):
    """The schedule. A turn at `targets` and `rho` gives `plans` again, and with it what lies behind them."""

    number: Number
    run_id: str
    status: Status
    names: Names
    plans: bytes
    prices: bytes
    targets: bytes
    rho: Rho
    window: Window | None = None
    choices: list[bytes] | None = None
    sealed: list[bytes] | None = None
    """In a masked run, in place of the plans, targets and choices: what each LC has sealed of its own."""


class Goodbye(_Message, frozen=True, tag="goodbye"):
    pass


ToCoordinator = Hello | Plan | Busy | Ack | Decline
ToAgent = Welcome | Refusal | Turn | Ping | Final | Goodbye
