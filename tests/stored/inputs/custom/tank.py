import cvxpy as cp


class Tank:
    """A load that values pumping less, the more it has pumped so far."""

    def __init__(self, horizon, pumped=0.0):
        self.pumped = pumped

    def model(self, power):
        return cp.sum_squares(power) + (9 - self.pumped) * cp.sum(power), [power <= 0]

    def advance(self, power):
        return {"pumped": self.pumped - power}

    def slot_cost(self, power):
        return power**2 + (9 - self.pumped) * power
