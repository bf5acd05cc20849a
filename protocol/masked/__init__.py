"""Secure aggregation for masked runs, in which the coordinator sees sums over the LCs but no LC's own term.

In each round an LC encodes its values as one large integer (terms.py) and adds a mask for each of its neighbours
(masks.py, neighbour_graph.py). The two LCs of a pair add opposite masks, so all masks cancel in the sum. Since the
coordinator sees no plan, each LC keeps its own part of the ADMM state (local_state.py).
"""
