"""The answer to a turn in the clear that screens commitments."""

from ..protocol.codec import MalformedMessage, pack, unpack
from ..protocol.messages import REVISION, Plan, Turn
from .prox.commitment_screening import Cuts, Screener, read_prices, row_layout


def screen(turn: Turn, screeners: list[Screener], slots: int) -> Plan:
    """Return each LC's usage of the cuts, in order. An LC that has a nudge first improves its commitment if it can."""
    request, search, count = turn.choosing, turn.search, len(screeners)
    if not (request and search and search.screening and len(search.screening.choices) == count):
        raise MalformedMessage
    screening = search.screening
    prices = read_prices(screening, slots)
    rooms = unpack(turn.targets, count * row_layout(screening, slots).width).reshape(count, -1)
    usages, commitments = [], []
    left_over = 0.0
    for index, screener in enumerate(screeners):
        cuts = Cuts(screening, prices, screening.choices[index], search.margins)
        room, choices = rooms[index] + left_over, request.choices[index]
        if request.nudges[index]:
            choices = screener.improved(cuts, choices, room)
        usage = screener.usage(cuts, choices)
        usages.append(pack(usage))
        commitments.append(choices)
        if turn.chained:
            left_over = room - usage
    return Plan(turn.number, turn.sent, b"".join(usages), [None] * count, choices=commitments, revision=REVISION)
