import numpy as np
import pytest

from scripts.rates import EXPERIMENTS, measure, slope


@pytest.mark.parametrize("experiment", EXPERIMENTS, ids=lambda experiment: experiment.name)
def test_the_papers_rates(experiment):
    deltas = np.geomspace(1e-1, 5e-3, 4) if experiment.nu < 1 else np.geomspace(2e-2, 5e-4, 4)
    errors, counts = measure(experiment, deltas, size=150)
    error_rate, count_rate = experiment.predicted
    assert slope(deltas, errors) == pytest.approx(error_rate, abs=0.1)
    assert slope(deltas, counts) == pytest.approx(count_rate, rel=0.2)
