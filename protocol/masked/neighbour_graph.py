"""The graph of which LCs share masks: a Harary graph, as in Bell et al. (2020), of degree O(log n)."""

import hashlib
import math
from functools import lru_cache


class NeighbourGraph:
    """A ring of n LCs, in which each is joined to the ⌈log₂ n⌉ nearest on either side."""

    def __init__(self, members: tuple[str, ...]) -> None:
        # The order follows from the names alone, so the coordinator cannot choose an LC's neighbours.
        self._order = sorted(members, key=lambda name: hashlib.sha256(name.encode()).digest())
        self._positions = {name: position for position, name in enumerate(self._order)}
        self.digest = hashlib.sha256("\0".join(self._order).encode()).digest()

    def neighbours(self, name: str) -> set[str]:
        """Return the LCs that `name` shares masks with."""
        count, position = len(self._order), self._positions[name]
        reach = math.ceil(math.log2(count))
        return {self._order[(position + offset) % count] for offset in range(-reach, reach + 1)} - {name}


neighbour_graph_of = lru_cache(maxsize=2)(NeighbourGraph)
