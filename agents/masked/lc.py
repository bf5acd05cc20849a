"""An LC in a masked run. It keeps its own row of the method, and sends only masked terms of sums.

coordinator/masked.py lists the rounds. The coordinator cannot store an LC's plans, so the LC saves those of the rounds
that each command lists in `keep`, and goes back to one when a command names it as its `source`.
"""

from math import floor, inf, log2
from typing import NamedTuple

import numpy as np

from ...casefile.arrays import Array
from ...casefile.horizon import Horizon
from ...protocol.codec import MalformedMessage, pack, unpack
from ...protocol.masked.local_state import LocalAdmmState
from ...protocol.masked.masks import Masks
from ...protocol.masked.neighbour_graph import neighbour_graph_of
from ...protocol.masked.terms import HISTORY, MAX_MAGNITUDE, ScalarTerms, TermEncoding
from ...protocol.messages import Final, MaskedCommand, Turn
from ...protocol.rows import Row, RowLayout, shifted_choices
from ..agent_file import Agent
from ..device import ProxParameters
from ..private_draws import private_draw
from ..prox.commitment_screening import Cuts, read_prices, row_layout
from ..prox.device_prox import DeviceProx
from .sealing import SealedSchedule, Sealer

_PRICE_TOLERANCE = 1e-4
_DIGESTS = 2**29
# A withheld cost is offset by up to what the grid's typical power would cost over the horizon at this price.
_OFFSET_PRICE = 1e3


class _SavedRound(NamedTuple):
    """What an LC needs to go on from an earlier round, or to seal that round's plan."""

    plan: Array
    marginal: Array
    weight: Array
    size: Array
    choices: bytes


class MaskedTurn:
    """A masked turn, decoded once for all the LCs of a link."""

    def __init__(self, turn: Turn, command: MaskedCommand, horizon: Horizon) -> None:
        self.turn, self.command, self.horizon = turn, command, horizon
        if command.action == "screen":
            self._read_screening()
            return
        count = 2 if command.action == "advance" else 1
        self.layout = layout = RowLayout.on_the_wire(horizon.slots, turn.targets, count)
        self.encoding = TermEncoding(layout)
        rows = unpack(turn.targets, count * layout.width).reshape(count, -1)
        self.correction, self.price, self.rho = rows[0], rows[-1], turn.rho[0]
        if command.action == "advance":
            self.mix = unpack(command.mix, HISTORY)
            self.weights = unpack(command.weights, 4 * layout.commodities).reshape(4, -1) if command.weights else None
            self.tolerance = _PRICE_TOLERANCE * np.abs(self.price).clip(*command.price_scales)
        if command.place >= HISTORY:
            raise MalformedMessage

    def _read_screening(self) -> None:
        """Read a screening round. It never exchanges limits, whose sums could single out an LC."""
        screening = self.turn.search.screening if self.turn.search else None
        if screening is None or screening.imbalance_price is not None or len(screening.rounds) != screening.count:
            raise MalformedMessage
        self.screening, self.cut_prices = screening, read_prices(screening, self.horizon.slots)
        self.slack = unpack(self.turn.targets, row_layout(screening, self.horizon.slots).width)
        self.encoding = TermEncoding.for_screening(len(self.slack))


class MaskedLc:
    """One LC's state in a masked run: its masks, its row of the method and its saved rounds."""

    def __init__(self, masks: Masks) -> None:
        self._masks = masks
        self._sealer = Sealer(masks)
        self._rounding_shift = private_draw(masks.digest_key, "flow")
        self._cost_offset = 0.0
        self._random = np.random.default_rng(int.from_bytes(masks.private_seed))
        self._epoch, self._round, self._members = -1, -1, b""
        self._saved: dict[int, _SavedRound] = {}
        self._local: LocalAdmmState | None = None
        self._start_choices = b""
        self._last_final: tuple[int, Row, bytes] | None = None

    def is_next(self, command: MaskedCommand) -> bool:
        """Return whether a round may be answered. Each is answered once and in order, so a mask covers one value."""
        if command.epoch != self._epoch:
            return command.circle is not None and command.action == "census"
        return command.round == self._round + 1 or (command.action == "seal" and command.round > self._round)

    def answer(self, request: MaskedTurn, agent: Agent, operator: DeviceProx) -> int:
        """Take the round's proximal step, and return this LC's masked term."""
        if request.command.action == "screen":
            return self._screen(request, operator)
        command, layout = request.command, request.layout
        local = self._advance(request) if command.action == "advance" else None
        if local:
            target, rhos = local.target, request.rho / local.weight
        else:
            target = self._begin_epoch(request, agent) if command.action == "census" else request.correction
            rhos = np.full(layout.commodities, request.rho)
        self._round = command.round
        parameters = self._prox_parameters(request, rhos)
        row = operator.prox(layout.split(target), parameters)
        plan, choices = layout.join(row), operator.latest_choices
        if parameters.mode in ("hold", "fix_directions"):
            self._start_choices = choices
        products, size, activity = np.zeros(HISTORY + 2), np.zeros(len(rhos)), np.zeros(len(rhos))
        gap = inf
        if local:
            products = local.answer(plan)
            size, activity = local.size, local.activity
            marginal = (target - plan) * local.metric * request.rho
            gap = float((np.abs(marginal - request.price) / request.tolerance).max())
            self._saved = {number: self._saved[number] for number in command.keep if number in self._saved}
            self._saved[command.round] = _SavedRound(plan, marginal, local.weight, size, choices)
        elif command.action == "census":
            size = layout.by_commodity(np.abs(plan)).max(axis=1)
            self._saved[command.round] = _SavedRound(plan, request.rho * (target - plan), 0 * size, size, choices)
        scale, scalars = command.scale, self._scalar_terms(request, agent, operator, row, parameters.rho)
        values = np.concatenate((plan / scale, products / scale**2, size / scale, activity / scale, scalars))
        return self._masks.hide(request.encoding.encode(values, gap), request.encoding.size)

    def _screen(self, request: MaskedTurn, operator: DeviceProx) -> int:
        """Screen the commitment of the source round, perhaps after a move, and return the masked usage of the cuts."""
        saved, screening = self._saved_round(request.command), request.screening
        if not self._saved.keys() >= set(screening.rounds):
            raise MalformedMessage
        cuts = Cuts(screening, request.cut_prices, [self._saved[number].choices for number in screening.rounds], b"")
        screener, choices = operator.screener(request.horizon.slots), saved.choices
        if self._own_nudge(request):
            choices = screener.improved(cuts, choices, request.slack + screener.usage(cuts, choices))
        self._round = request.command.round
        self._saved[self._round] = saved._replace(choices=choices)
        scalars = ScalarTerms(committable_count=bool(choices), digest=self._digest(choices))
        # A screening round has no inner products, size or activity, but the term keeps their places.
        unused = np.zeros(HISTORY + 4)
        values = np.concatenate((screener.usage(cuts, choices), unused, scalars))
        return self._masks.hide(request.encoding.encode(values, inf), request.encoding.size)

    def _own_nudge(self, request: MaskedTurn) -> int:
        """Return the turn's nudge, or 0. All LCs are sent the same, and each draws in private whether to take it."""
        nudge = request.turn.choosing.nudges[0] if request.turn.choosing else 0
        if not nudge:
            return 0
        draw = np.random.default_rng([nudge, *self._masks.digest_key[:8]]).random()
        return nudge if draw < request.command.nudge_chance else 0

    def _prox_parameters(self, request: MaskedTurn, rhos: Array) -> ProxParameters:
        turn = request.turn
        mode = turn.choosing.mode if turn.choosing else "choose"
        if request.command.action == "census" and self._start_choices:
            mode = "hold"
        commitment = mode, self._start_choices, self._own_nudge(request), turn.search
        return ProxParameters(float(rhos[0]), float(rhos[-1]), turn.tie_break or 0.0, *commitment)

    def _digest(self, choices: bytes) -> int:
        if not choices:
            return 0
        return int(_DIGESTS * private_draw(self._masks.private_seed, "choices", self._epoch, choices))

    def _begin_epoch(self, request: MaskedTurn, agent: Agent) -> Array:
        """Make the epoch's masks, forget all earlier rounds, and return the target of the census.

        After any change of who takes part, the target is also moved at random. So the sums before and after the change
        differ by much more than one LC's plan.
        """
        command, layout, group = request.command, request.layout, request.command.circle
        if group is None or command.epoch == self._epoch:
            raise MalformedMessage
        self._masks.begin_epoch(command.epoch, group)
        members = neighbour_graph_of(tuple(group.members)).digest
        has_changed = group.is_fresh or members != self._members
        self._epoch, self._members = command.epoch, members
        self._saved, self._local, self._start_choices = {}, None, b""
        # The offset's range comes from what the coordinator has sent. One that followed the LC's size would reveal it.
        reach = min(_OFFSET_PRICE * command.scale * request.horizon.slot_hours * layout.slots, MAX_MAGNITUDE / 1e3)
        self._cost_offset = reach * (2 * private_draw(self._masks.private_seed, "cost", command.epoch) - 1)
        start, window = np.zeros(layout.width), request.turn.window
        if self._last_final and window and len(self._last_final[1].power) == layout.slots:
            last_step, (power, reserve), choices = self._last_final
            later = (np.arange(layout.slots) + window.step - last_step).clip(0, layout.slots - 1)
            self._start_choices = shifted_choices(choices, layout.slots, max(window.step - last_step, 0))
            start = layout.join(Row(power[later], None if reserve is None else reserve[later]))
        if has_changed:
            return (
                start + request.correction + self._random.normal(0, min(agent.device.size, command.scale), layout.width)
            )
        return start + request.correction

    def _advance(self, request: MaskedTurn) -> LocalAdmmState:
        """Move the LC's target as the command says, from a saved round if it names one, and return its state."""
        command, local = request.command, self._local
        if command.source is not None:
            saved = self._saved_round(command)
            self._local = local = LocalAdmmState(request.layout, saved.plan, saved.weight, saved.size)
            self._start_choices = saved.choices
        if local is None or len(local.plan) != request.layout.width:
            raise MalformedMessage
        if request.weights is not None:
            local.update_weight(*request.weights)
        if not local.weight.min() > 0:
            raise MalformedMessage
        local.advance(request.correction, command.place, request.mix)
        return local

    def _saved_round(self, command: MaskedCommand) -> _SavedRound:
        if command.source not in self._saved:
            raise MalformedMessage
        return self._saved[command.source or 0]

    def _scalar_terms(self, turn: MaskedTurn, agent: Agent, operator: DeviceProx, row: Row, rho: float) -> ScalarTerms:
        cost = operator.cost(row.power) * turn.horizon.slot_hours
        if agent.withholds_cost:
            cost -= self._cost_offset
        ties = agent.device.ties(rho)
        choices = operator.latest_choices
        return ScalarTerms(
            flow=self._rounded_down(float(np.add.reduce(np.abs(row.power)))) / turn.command.scale,
            cost=cost,
            withheld=agent.withholds_cost,
            score=cost,
            committable_count=bool(choices),
            digest=self._digest(choices),
            ties_at_zero_price=ties == "at_zero_price",
            ties_at_any_price=ties == "at_any_price",
        )

    def _rounded_down(self, flow: float) -> float:
        """Round down to a power of two times a private factor. The coordinator needs the flow only as a scale.

        The exact total, less the sum of the plans, would be twice the consumption of an LC that alone consumes.
        """
        if not 0 < flow < inf:
            return flow
        return 2 ** (floor(log2(flow) - self._rounding_shift) + self._rounding_shift)

    def seal(self, request: MaskedTurn) -> bytes:
        """Return the schedule of the source round, encrypted, so that it outlasts this process at the coordinator."""
        saved = self._saved_round(request.command)
        self._round = request.command.round
        schedule = SealedSchedule(pack(saved.plan), pack(saved.plan + saved.marginal / request.rho), saved.choices)
        return self._sealer.seal(schedule, request.horizon, request.turn.window, request.command.mix)

    def unseal(self, data: bytes, horizon: Horizon, final: Final) -> SealedSchedule:
        """Return the schedule in `data`, and remember its plan as the start of the next window."""
        schedule = self._sealer.unseal(data, horizon, final.window, final.run_id.encode())
        layout = RowLayout.on_the_wire(horizon.slots, schedule.plan, 1)
        step = final.window.step if final.window else 0
        self._last_final = step, layout.split(unpack(schedule.plan, layout.width)), schedule.choices
        return schedule
