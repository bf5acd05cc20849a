"""A plant that can only scale one fixed profile up or down."""

from typing import Any

import cvxpy as cp
import numpy as np


class FixedShape:
    def __init__(self, horizon: Any, shape: list[float], most: float, cost: float) -> None:
        self.shape, self.most, self.cost = np.array(shape), most, cost

    def model(self, power: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        level = cp.Variable()
        return self.cost * level, [power == level * self.shape, cp.abs(level) <= self.most]
