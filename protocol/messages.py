"""The messages between the coordinator and the LCs. docs/reference/protocol.md is their specification.

A run goes like this, where an agent is the process that serves one or more LCs:

    agent → Hello, coordinator → Welcome or Refusal     joining
    coordinator → Turn, agent → Plan                    once for each LC in each iteration
    coordinator → Final, agent → Ack or Decline         delivery of the schedule
    coordinator → Goodbye
    agent → Replan                                      under `operate`, at any time

A matrix is a `bytes` field of little-endian float64 with one row for each name. A row holds the power in each slot and
then, if the grid needs reserve, the reserve in each slot. Field names are part of the wire format.
"""

from collections.abc import Iterable
from typing import Annotated, ClassVar, Literal, get_args

from msgspec import Meta, Struct

from ..casefile.horizon import Horizon
from ..casefile.limits import MAX_AGENTS, MAX_CUTS, MAX_NAME_BYTES
from ..casefile.results.result import Status
from ..casefile.settings import Units

VERSION = 1
MAX_VALUE = 2.0**321
# A coordinator whose turn numbers are at least this accepts the optional fields. Earlier releases drop such messages.
EXTENDED_NUMBERS = 2**52
# From this number on, it also accepts Replan and a Plan's `revision`.
REVISION_NUMBERS = 2**52 + 2**51
REVISION = 1
"""The additions to protocol 1 that an agent accepts: `shortage` and `search`, with the modes that go with it."""

Names = Annotated[list[Annotated[str, Meta(max_length=MAX_NAME_BYTES)]], Meta(min_length=1, max_length=MAX_AGENTS)]
Finite = Annotated[float, Meta(ge=-MAX_VALUE, le=MAX_VALUE)]
Rho = Annotated[float, Meta(ge=1 / MAX_VALUE, le=MAX_VALUE)]
Number = Annotated[int, Meta(ge=0, le=2**53)]
Ties = Literal["never", "at_zero_price", "at_any_price"]
"""The prices at which an LC's storage could cycle at no cost, so that several plans tie for the optimum."""
_TIES_IN_ORDER = get_args(Ties)


def broadest_ties(reports: Iterable[Ties | None]) -> Ties | None:
    """Return the broadest of the LCs' reports of ties, or None if no LC made one."""
    known: list[Ties] = [ties for ties in reports if ties]
    return max(known, key=_TIES_IN_ORDER.index) if known else None


class _WireMessage(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The base of all messages. Each states its `tag`, which is its `type` on the wire and must never change."""


class Window(Struct, frozen=True, forbid_unknown_fields=True, array_like=True):
    """The horizon that a message refers to in rolling dispatch."""

    step: Annotated[int, Meta(ge=-(2**40), le=2**40)]
    """The number of slots by which the window starts later than the Welcome's horizon."""
    surcharge: Annotated[float, Meta(ge=0, le=MAX_VALUE)]
    """A small price on buying, selling or curtailing in the first slot, so that of equal plans the later one wins."""
    left: Annotated[float, Meta(ge=1e-3, le=1)] = 1.0
    """The share of the first slot that has yet to pass."""
    lasts: Annotated[float, Meta(ge=0, le=MAX_VALUE)] = 0.0
    """Under `operate`, the seconds after which the next plan is due."""
    shortage: ClassVar[bool] = False


class ShortageWindow(Window, frozen=True):
    """A window in which the site cannot serve all its load, so that end targets give way.

    On the wire it is a Window, and its Turn or Final has `shortage`. Released parties take no fifth item.
    """

    shortage: ClassVar[bool] = True


CommitmentMode = Literal["relax", "choose", "hold", "bound", "round", "fix_directions", "screen"]
"""How an LC treats its on/off decisions. agents/prox/commitment_prox.py lists the modes."""
SEARCH_MODES = ("round", "fix_directions", "screen")
"""The modes that are sent only to an agent that has sent `revision`."""


class CommitmentRequest(Struct, frozen=True, forbid_unknown_fields=True, array_like=True):
    """The part of a Turn that says how to treat on/off decisions. The lists have an entry for each name."""

    mode: CommitmentMode
    """What the LCs are to do with their commitments."""
    choices: list[bytes]
    """The commitment to hold, or to start from."""
    nudges: list[Number]
    """The seed of a random change that is forced on the commitment, or 0 for no change."""


class Screening(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The Benders cuts against which LCs screen their commitments. `CutRowLayout` describes targets and answers."""

    count: Annotated[int, Meta(ge=0, le=MAX_CUTS)]
    """The number of cuts."""
    prices: bytes
    """A row of prices for each cut."""
    start_penalty: Annotated[float, Meta(ge=0, le=MAX_VALUE)]
    """A slight cost of each start, so that of equally cheap commitments the one with the fewest starts wins."""
    imbalance_price: Annotated[float, Meta(ge=0, le=MAX_VALUE)] | None = None
    """The price of power that is beyond the LCs' summed limits, or None if limits are not exchanged."""
    choices: list[list[bytes]] = []
    """For each name, the commitment at which each cut was made."""
    rounds: list[Number] = []
    """In a masked run, in place of `choices`, the round that had each of those commitments."""


class SearchRequest(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """What the commitment search adds to a CommitmentRequest for agents of revision 1."""

    two_way: bool = False
    """Whether one-way storage is to ignore its switch, and flow both ways."""
    margins: bytes = b""
    """By slot, how far demand is above the sum of all lowest powers, and then how far below that of the highest."""
    screening: Screening | None = None
    """For the mode "screen", the cuts."""


class MaskingGroup(Struct, frozen=True, forbid_unknown_fields=True):
    """The LCs whose terms make up the sums of one epoch."""

    members: Names
    """The names of all LCs in the group."""
    nonces: dict[str, bytes]
    """The nonces of the receivers' neighbours, by name."""
    is_fresh: bool
    """Whether an LC has joined, left or restarted since the previous epoch."""


class MaskedCommand(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The part of a Turn that describes one round of a masked run.

    The Turn's `targets` then holds one row for all names, and for `advance` a second.
    """

    action: Literal["census", "advance", "respond", "screen", "seal"]
    """The kind of round.

    `census` starts an epoch, `advance` is an accelerated iteration, `respond` is a plain proximal step at the given
    target, `screen` screens the commitment of `source`, and `seal` has each LC encrypt its final plan.
    """
    epoch: Number
    """The number of the epoch."""
    round: Number
    """The number of the round. An LC answers each round once, in order."""
    scale: Rho = 1.0
    """A typical power, in units of which the terms are sent."""
    source: Number | None = None
    """The round whose plan the LC continues from, if not the latest."""
    keep: list[Number] = []
    """The earlier rounds whose plans the LC must keep, since they may yet be a `source`."""
    place: Annotated[int, Meta(ge=0)] = 0
    """The index in the history of Anderson acceleration at which this round is stored."""
    mix: bytes = b""
    """For `advance`, the mixing weights. For `seal`, the run's id, since released LCs would reject a new field."""
    weights: bytes = b""
    """The factors of a new weight (see `LocalAdmmState.reweigh`), or empty to keep the weight."""
    price_scales: tuple[Rho, Rho] = (1.0, 1.0)
    """The lower and upper price scale, which bound the tolerance on the price."""
    nudge_chance: Finite = 0.0
    """The probability with which each LC applies the turn's forced change of commitment."""
    circle: MaskingGroup | None = None
    """For `census`, the group of the new epoch."""


class Hello(_WireMessage, frozen=True, tag="hello"):
    """An agent's request to join. It is repeated later to check that the coordinator is still there."""

    version: int
    """The agent's version of the protocol."""
    names: Names
    """The LCs that the agent serves."""
    horizon: Horizon | None
    """The horizon for which the LCs have loaded their data, or None if they have not yet."""
    rolling: bool = False
    """Whether the agent takes part in rolling dispatch."""
    nonce: Annotated[bytes, Meta(max_length=32)] | None = None
    """A random value that is new with each process. It is sent only once a Welcome has said that the run is masked."""


class Welcome(_WireMessage, frozen=True, tag="welcome"):
    """The coordinator's answer to a Hello that it accepts."""

    version: int
    """The coordinator's version of the protocol."""
    horizon: Horizon
    """The horizon for which the LCs are to load their data."""
    ready: bool
    """Whether the agent now counts as joined."""
    units: Units | None = None
    """The grid's labels for power and money."""
    masked: bool = False
    """Whether the run is masked."""


class Refusal(_WireMessage, frozen=True, tag="refusal"):
    """The coordinator's rejection of an agent, on which the agent stops."""

    reason: str
    """The cause, in words for the user."""


class Turn(_WireMessage, frozen=True, tag="turn"):
    """The coordinator's request for a proximal step from each of some LCs."""

    number: Number
    """The id of the request. A retransmission has the same number."""
    sent: Finite
    """The coordinator's time of sending, which the Plan echoes so that the round trip can be timed."""
    names: Names
    """The LCs that are to answer, in order."""
    chained: bool
    """Whether each LC adds to its target what the LC before it left over, which is that LC's target minus its plan."""
    rho: list[Rho]
    """Each LC's penalty parameter for power."""
    reserve_rho: list[Rho]
    """Each LC's penalty parameter for reserve."""
    targets: bytes
    """The matrix of targets."""
    tie_break: Annotated[float, Meta(ge=0, le=MAX_VALUE)] | None = None
    """A small extra price on the discharge of storage, which picks one of several optimal plans."""
    window: Window | None = None
    """In rolling dispatch, the window to plan."""
    choosing: CommitmentRequest | None = None
    """How to treat on/off decisions. It is sent only to an agent that has sent `choices` or `revision`."""
    command: MaskedCommand | None = None
    """In a masked run, the round to answer."""
    shortage: bool = False
    """Whether `window` is a ShortageWindow. It is sent only to an agent that has sent `revision`."""
    search: SearchRequest | None = None
    """An addition to `choosing`. It is sent only to an agent that has sent `revision`."""


class Plan(_WireMessage, frozen=True, tag="plan"):
    """An agent's answer to a Turn."""

    number: Number
    """The Turn's `number`."""
    sent: Finite
    """The Turn's `sent`."""
    plans: bytes
    """The matrix of plans. In a masked run, one masked integer, or empty if the term is held back."""
    shared_costs: list[Finite | None]
    """The cost of each plan over the horizon, or None for an LC that keeps its cost private."""
    ties: Ties | None = None
    """The prices at which the LCs' storage could cycle at no cost, if they have storage."""
    choices: list[bytes] | None = None
    """Each LC's commitment, as a byte for each switch and slot. It is sent only to a coordinator that accepts it."""
    scores: list[Finite] | None = None
    """For a Turn with `choosing`, each plan's cost less a constant that only its LC knows."""
    revision: Number = 0
    """The agent's `REVISION`. It is sent only to a coordinator that accepts it."""


class Replan(_WireMessage, frozen=True, tag="replan"):
    """An agent's request for a new plan. It has no answer, and is repeated until the next window's first Turn."""

    number: Number
    """The number of the latest Turn or Final, which tells whether the plan that is under way already has the news."""


class Busy(_WireMessage, frozen=True, tag="busy"):
    """An agent's heartbeat while it is still loading or solving."""


class Ping(_WireMessage, frozen=True, tag="ping"):
    """The coordinator's check that an agent is alive."""

    number: Number
    """The id that the Ack echoes."""


class Ack(_WireMessage, frozen=True, tag="ack"):
    """An agent's acknowledgement of a Ping or a Final."""

    number: Number
    """The `number` of the Ping or the Final."""


class Decline(_WireMessage, frozen=True, tag="decline"):
    """An agent's answer to a Final, in place of an Ack, when some of its LCs cannot follow their plans."""

    number: Number
    """The Final's `number`."""
    names: Names
    """The LCs that cannot follow their plans."""


class Final(_WireMessage, frozen=True, tag="final"):
    """The final schedule of some LCs.

    A proximal step at `targets` and `rho` gives `plans` again. So a restarted LC can recover the details behind its
    plan, such as a battery's state of charge.
    """

    number: Number
    """The id that the Ack or the Decline echoes."""
    run_id: str
    """The id of the run."""
    status: Status
    """How the run ended, which tells whether the plans may be followed."""
    names: Names
    """The LCs that the rows belong to."""
    plans: bytes
    """The matrix of final plans."""
    prices: bytes
    """One row of final prices."""
    targets: bytes
    """The matrix of targets that give the plans."""
    rho: Rho
    """The penalty parameter that gives the plans, for both power and reserve."""
    window: Window | None = None
    """In rolling dispatch, the window that was planned."""
    choices: list[bytes] | None = None
    """Each LC's commitment."""
    sealed: list[bytes] | None = None
    """In a masked run, what each LC encrypted for itself. It replaces the plans, targets and choices."""
    shortage: bool = False
    """As in a Turn."""


class Goodbye(_WireMessage, frozen=True, tag="goodbye"):
    """The coordinator's last message, after which an agent may exit."""


ToCoordinator = Hello | Plan | Busy | Ack | Decline | Replan
ToAgent = Welcome | Refusal | Turn | Ping | Final | Goodbye
