"""Who shares masks with whom: a Harary graph, as in Bell et al. (2020), so that each LC has O(log n) neighbours."""

import hashlib
import math
from functools import lru_cache


class NeighbourGraph:
    def __init__(self, members: tuple[str, ...]) -> None:
        # The order follows from the names alone, so the coordinator cannot choose an LC's neighbours.
        self._order = sorted(members, key=lambda name: hashlib.sha256(name.encode()).digest())
        self._places = {name: place for place, name in enumerate(self._order)}
        self.digest = hashlib.sha256("\0".join(self._order).encode()).digest()

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def neighbours(self, name: str) -> set[str]:
        count, place = len(self._order), self._places[name]
        reach = math.ceil(math.log2(count))
        return {self._order[(place + offset) % count] for offset in range(-reach, reach + 1)} - {name}


neighbour_graph_of = lru_cache(maxsize=2)(NeighbourGraph)
