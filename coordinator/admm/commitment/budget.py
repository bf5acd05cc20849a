"""How long the commitment search goes on."""

SWEEPS_AT_FULL_EFFORT = 2000
# The sweeps that may pass without a better schedule: a number, plus a multiple of the budget and the relative gap.
_MIN_PATIENCE, _PATIENCE_PER_GAP = 100, 2.0
# A masked dispatch takes about this many times as many iterations.
_MASKED_FACTOR = 3
# A persistent search makes at least so many sweeps before it leaves load unserved.
_PERSISTENT_SWEEPS = 400


class SearchBudget:
    """The sweeps that a search has spent, and whether it may spend more."""

    def __init__(self, sweeps: int, committable_count: int, *, is_persistent: bool, is_masked: bool) -> None:
        self._sweeps = sweeps
        self._committable_count = committable_count
        self._is_persistent = is_persistent
        self._patience_factor = _MASKED_FACTOR if is_masked else 1
        self.spent = 0
        self._spent_at_best: int | None = None

    @property
    def left(self) -> int:
        """The sweeps that are left, which may be below zero."""
        return self._sweeps - self.spent

    def note_better_schedule(self) -> None:
        """Start counting again the sweeps that bring no improvement."""
        self._spent_at_best = self.spent

    def allows_more(self, relative_gap: float, *, may_shed_needlessly: bool) -> bool:
        """Return whether another trial may begin. `relative_gap` is the optimality gap over the turnover.

        The budget counts twice while there is no schedule. Once there is one, the search goes on without improving it
        only for a time that grows with what could still be gained, and with the number of LCs that could gain it.
        """
        has_schedule = self._spent_at_best is not None
        if self._is_persistent and self.spent < _PERSISTENT_SWEEPS and (may_shed_needlessly or not has_schedule):
            return True
        if self._spent_at_best is None:
            return self.spent < 2 * self._sweeps
        patience = _MIN_PATIENCE + _PATIENCE_PER_GAP * relative_gap * self._committable_count * self._sweeps
        return self.left > 0 and self.spent - self._spent_at_best < patience * self._patience_factor
