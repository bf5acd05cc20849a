"""The rules that change ρ on a plateau, and that set it for a window."""

import pytest
from microdispatch.coordinator.admm.rho import Plateaus, for_warm_start
from microdispatch.coordinator.admm.state import Residuals


def rhos_after(sweeps):
    """ρ after each sweep, given as its primal and dual residual, its price gap and its largest imbalance."""
    plateaus, rhos = Plateaus(), [1.0]
    for *residuals, imbalance in sweeps:
        rhos.append(plateaus.next(rhos[-1], Residuals(*residuals), imbalance))
    return rhos[1:]


def test_an_imbalance_that_stands_still_raises_rho_at_every_sweep():
    assert rhos_after([(700, 0, 0, 1)] * 4) == [1, 4, 16, 64]


def test_a_price_gap_that_stands_still_lowers_rho_at_every_sweep():
    assert rhos_after([(0, 20, 1, 0)] * 3) == [1, 1 / 4, 1 / 16]


def test_two_residuals_of_one_size_are_given_six_sweeps():
    assert rhos_after([(700, 20, 1, 1)] * 7) == [1, 1, 1, 1, 1, 4, 4]


def test_rho_stays_while_the_error_falls_or_passes():
    assert set(rhos_after([(700 / 2**sweep, 0, 0, 1 / 2**sweep) for sweep in range(9)])) == {1}
    assert set(rhos_after([(0.5, 0, 0, 1e-6)] * 9)) == {1}


@pytest.mark.parametrize(("last", "first"), [(1e40, 0.3), (0.01, 0.01), (1e-40, 9e-4)])
def test_a_window_keeps_a_smaller_rho_within_bounds(last, first):
    assert for_warm_start(2.0, 2.0, last) == pytest.approx(first)
