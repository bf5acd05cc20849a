"""Live operation against the simulated plant, under seeded mixes of mishaps. The benchmarks run many more."""

import pytest
from mishap_schedules import failure_of


@pytest.mark.parametrize("seed", range(5))
def test_operation_keeps_its_rules(seed):
    assert failure_of(seed) is None
