"""An LC under the masked schedule. It keeps its own row of the method, and sends only masked terms of sums."""

from math import floor, inf, log2
from typing import NamedTuple

import numpy as np

from ...casefile.arrays import Array
from ...casefile.horizon import Horizon
from ...protocol.codec import MalformedMessage, pack, unpack
from ...protocol.masked.local_state import LocalAdmmState
from ...protocol.masked.masks import Masks
from ...protocol.masked.neighbour_graph import neighbour_graph_of
from ...protocol.masked.terms import GREATEST, MEMORY, ScalarTerms, TermEncoding
from ...protocol.messages import Final, MaskedCommand, Turn
from ...protocol.rows import Row, RowLayout
from ..agent_file import Agent
from ..device import ProxParameters
from ..private_draws import private_draw
from ..prox.device_prox import DeviceProx
from .sealing import SealedSchedule, Sealer

_PRICE_TOLERANCE = 1e-4
_DIGESTS = 2**29
# A withheld cost is offset by up to what the grid's typical power would cost over the horizon at this price.
_OFFSET_PRICE = 1e3


class _Kept(NamedTuple):
    plan: Array
    marginal: Array
    weight: Array
    size: Array
    choices: bytes


class Round:
    """A turn, as all the LCs of one link read it."""

    def __init__(self, turn: Turn, command: MaskedCommand, horizon: Horizon) -> None:
        count = 2 if command.action == "advance" else 1
        self.layout = layout = RowLayout.on_the_wire(horizon.slots, turn.targets, count)
        self.horizon = horizon
        self.turn, self.command, self.hours, self.format = turn, command, horizon.slot_hours, TermEncoding(layout)
        rows = unpack(turn.targets, count * layout.width).reshape(count, -1)
        self.pull, self.price, self.rho = rows[0], rows[-1], turn.rho[0]
        if command.action == "advance":
            self.mix = unpack(command.mix, MEMORY)
            self.weights = unpack(command.weights, 4 * layout.commodities).reshape(4, -1) if command.weights else None
            self.tolerance = _PRICE_TOLERANCE * np.abs(self.price).clip(*command.price_scales)
        if command.place >= MEMORY:
            raise MalformedMessage


class MaskedLc:
    def __init__(self, masks: Masks) -> None:
        self._masks = masks
        self._sealer = Sealer(masks)
        self._rounding_shift = private_draw(masks.digest_key, "flow")
        self._cost_offset = 0.0
        self._random = np.random.default_rng(int.from_bytes(masks.private_seed))
        self._epoch, self._round, self._members = -1, -1, b""
        self._kept: dict[int, _Kept] = {}
        self._share: LocalAdmmState | None = None
        self._start_choices = b""
        self._last_final: tuple[int, Row] | None = None

    def is_next(self, command: MaskedCommand) -> bool:
        """Each round of an epoch is answered once, and in order, so its mask covers one value."""
        if command.epoch != self._epoch:
            return command.circle is not None and command.action == "census"
        return command.round == self._round + 1 or (command.action == "seal" and command.round > self._round)

    def answer(self, asked: Round, agent: Agent, operator: DeviceProx) -> int:
        command, layout, choosing = asked.command, asked.layout, asked.turn.choosing
        if command.action == "census":
            target, rhos = self._begin_epoch(asked, agent), np.full(layout.commodities, asked.rho)
        elif command.action == "respond":
            target, rhos = asked.pull, np.full(layout.commodities, asked.rho)
        else:
            share = self._advanced(asked)
            target, rhos = share.target, asked.rho / share.weight
        self._round = command.round
        mode, nudge = (choosing.mode, choosing.nudges[0]) if choosing else ("choose", 0)
        if nudge and np.random.default_rng([nudge, *self._masks.digest_key[:8]]).random() >= command.nudge_chance:
            nudge = 0
        terms = ProxParameters(
            float(rhos[0]), float(rhos[-1]), asked.turn.tie_break or 0.0, mode, self._start_choices, nudge
        )
        row = operator.prox(layout.split(target), terms)
        plan, gap, scale = layout.join(row), inf, command.scale
        products, size, activity = np.zeros(MEMORY + 2), np.zeros(len(rhos)), np.zeros(len(rhos))
        if command.action == "census":
            size = layout.by_commodity(np.abs(plan)).max(axis=1)
            self._kept[command.round] = _Kept(
                plan, asked.rho * (target - plan), 0 * size, size, operator.latest_choices
            )
        elif command.action == "advance":
            share = self._share
            assert share is not None
            products, size, activity = share.answer(plan), share.size, share.activity
            marginal = (target - plan) * share.metric * asked.rho
            gap = float((np.abs(marginal - asked.price) / asked.tolerance).max())
            self._kept = {number: self._kept[number] for number in command.keep if number in self._kept}
            self._kept[command.round] = _Kept(plan, marginal, share.weight, size, operator.latest_choices)
        figures = self._figures(asked, agent, operator, row, terms)
        values = np.concatenate((plan / scale, products / scale**2, size / scale, activity / scale, figures))
        return self._masks.hide(asked.format.encode(values, gap), asked.format.size)

    def _begin_epoch(self, asked: Round, agent: Agent) -> Array:
        """Nothing is left to be asked again. After any change of who takes part, it also starts from somewhere new.

        So the sums before and after the change differ by much more than one LC's plan.
        """
        command, layout, circle = asked.command, asked.layout, asked.command.circle
        if circle is None or command.epoch == self._epoch:
            raise MalformedMessage
        self._masks.begin_epoch(command.epoch, circle)
        members, self._members = self._members, neighbour_graph_of(tuple(circle.members)).digest
        self._epoch, self._kept, self._share, self._start_choices = command.epoch, {}, None, b""
        # Its range comes from what the coordinator has sent, since one that followed the LC's size would show that.
        reach = min(_OFFSET_PRICE * command.scale * asked.hours * layout.slots, GREATEST / 1e3)
        self._cost_offset = reach * (2 * private_draw(self._masks.private_seed, "cost", command.epoch) - 1)
        start, window = np.zeros(layout.width), asked.turn.window
        if self._last_final and window and len(self._last_final[1].power) == layout.slots:
            later = (np.arange(layout.slots) + window.step - self._last_final[0]).clip(0, layout.slots - 1)
            power, reserve = self._last_final[1]
            start = layout.join(Row(power[later], None if reserve is None else reserve[later]))
        if circle.is_fresh or members != self._members:
            return start + asked.pull + self._random.normal(0, min(agent.device.size, command.scale), layout.width)
        return start + asked.pull

    def _advanced(self, asked: Round) -> LocalAdmmState:
        command, share = asked.command, self._share
        if command.source is not None:
            kept = self._recall(command)
            self._share = share = LocalAdmmState(asked.layout, kept.plan, kept.weight, kept.size)
            self._start_choices = kept.choices
        if share is None or len(share.plan) != asked.layout.width:
            raise MalformedMessage
        if asked.weights is not None:
            share.reweigh(*asked.weights)
        if not share.weight.min() > 0:
            raise MalformedMessage
        share.advance(asked.pull, command.place, asked.mix)
        return share

    def _recall(self, command: MaskedCommand) -> _Kept:
        if command.source not in self._kept:
            raise MalformedMessage
        return self._kept[command.source or 0]

    def _figures(
        self, asked: Round, agent: Agent, operator: DeviceProx, row: Row, terms: ProxParameters
    ) -> ScalarTerms:
        cost = operator.cost(row.power) * asked.hours
        if agent.withholds_cost:
            cost -= self._cost_offset
        ties = agent.device.ties(terms.rho)
        choices = operator.latest_choices
        digest = 0
        if choices:
            digest = int(_DIGESTS * private_draw(self._masks.private_seed, "choices", self._epoch, choices))
        return ScalarTerms(
            flow=self._rounded_down(float(np.add.reduce(np.abs(row.power)))) / asked.command.scale,
            cost=cost,
            withheld=agent.withholds_cost,
            score=cost,
            switching=bool(choices),
            digest=digest,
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

    def seal(self, asked: Round) -> bytes:
        """Its schedule outlasts this process, with the coordinator, which cannot read it."""
        kept, self._round = self._recall(asked.command), asked.command.round
        schedule = SealedSchedule(pack(kept.plan), pack(kept.plan + kept.marginal / asked.rho), kept.choices)
        return self._sealer.seal(schedule, asked.horizon, asked.turn.window, asked.command.mix)

    def unseal(self, data: bytes, horizon: Horizon, final: Final) -> SealedSchedule:
        schedule = self._sealer.unseal(data, horizon, final.window, final.run_id.encode())
        layout = RowLayout.on_the_wire(horizon.slots, schedule.plan, 1)
        step = final.window.step if final.window else 0
        self._last_final = step, layout.split(unpack(schedule.plan, layout.width))
        return schedule
