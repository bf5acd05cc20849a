"""The answer to a turn in the clear that screens commitments."""

from ..protocol.codec import MalformedMessage, pack, unpack
from ..protocol.messages import Plan, Turn
from .prox.commitment_screening import Cuts, Screener, read_prices, row_layout


def screen(turn: Turn, screeners: list[Screener], slots: int) -> Plan:
    """Return each LC's usage of the cuts. An LC that has a nudge first improves its commitment if it can."""
    request, search, count = turn.choosing, turn.search, len(screeners)
    if not (request and search and search.screening and len(search.screening.choices) == count):
        raise MalformedMessage
    screening = search.screening
    prices = read_prices(screening, slots)
    rooms = unpack(turn.targets, count * row_layout(screening, slots).width).reshape(count, -1)
    usages, commitments = [], []
    for index, screener in enumerate(screeners):
        cuts = Cuts(screening, prices, screening.choices[index], search.margins)
        choices = request.choices[index]
        if request.nudges[index]:
            choices = screener.improved(cuts, choices, rooms[index])
        usages.append(pack(screener.usage(cuts, choices)))
        commitments.append(choices)
    return Plan(turn.number, turn.sent, b"".join(usages), [None] * count, choices=commitments)
