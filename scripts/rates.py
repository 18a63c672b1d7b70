"""The paper's convergence rates, on problems built to meet its source conditions. Redraws docs/rates.png."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

import dgm_tomo as dt


@dataclass(frozen=True)
class Experiment:
    name: str
    nu: float = 1.0
    by_discrepancy: bool = False
    accelerate: bool = False
    entropy: bool = False

    @property
    def predicted(self) -> tuple[float, float]:
        """The slopes of the error and of the iteration count against δ."""
        return self.nu / (1 + self.nu), -(1 if self.accelerate else 2) / (1 + self.nu)


EXPERIMENTS = [
    Experiment("ν = ½, a priori", nu=0.5),
    Experiment("ν = ½, discrepancy", nu=0.5, by_discrepancy=True),
    Experiment("ν = 1, a priori"),
    Experiment("ν = 1, discrepancy", by_discrepancy=True),
    Experiment("accelerated, a priori", accelerate=True),
    Experiment("accelerated, discrepancy (not proved)", accelerate=True, by_discrepancy=True),
    Experiment("entropy in L¹, a priori", entropy=True),
    Experiment("entropy in L¹, discrepancy", entropy=True, by_discrepancy=True),
]


def measure(experiment: Experiment, deltas: np.ndarray, size: int = 300) -> tuple[np.ndarray, np.ndarray]:
    """The error and the iteration count at each δ.

    The rates are worst cases. They are attained when the source element has equal energy in every
    octave of singular values, so those are spread evenly in the logarithm.
    """
    random = np.random.default_rng(0)
    V, singular = np.linalg.qr(random.standard_normal((size, size)))[0], np.geomspace(1, 1e-5, size)
    A, source = singular[:, None] * V.T, random.choice([-1.0, 1.0], size)
    noise = random.choice([-1.0, 1.0], size) / np.sqrt(size)
    if experiment.entropy:
        A /= np.linalg.norm(A, axis=0).max()
        truth = dt.Entropy().primal(A.T @ source)  # 1 + log x† = A*λ†, up to a constant
    else:
        truth = np.maximum(V @ (singular**experiment.nu * source), 0)  # x† = P_C((A*A)^(ν/2) ω)
    penalty = dt.Entropy() if experiment.entropy else dt.Nonnegative()
    proved = not (experiment.accelerate and experiment.by_discrepancy)
    errors, counts = [], []
    for delta in deltas:
        stop: dt.Discrepancy | dt.APriori = dt.APriori(delta, experiment.nu, factor=3)
        if experiment.by_discrepancy:
            stop = dt.Discrepancy(delta, tau=4 if experiment.entropy else 2)
        options = {"accelerate": experiment.accelerate, "proved": proved, "max_iterations": 10**6}
        solution = dt.solve(A, A @ truth + delta * noise, penalty, stop, **options)  # type: ignore[arg-type]
        errors.append(np.linalg.norm(solution.x - truth, 1 if experiment.entropy else 2))
        counts.append(solution.iterations)
    return np.array(errors), np.array(counts)


def slope(deltas: np.ndarray, values: np.ndarray) -> float:
    return float(np.polyfit(np.log(deltas), np.log(values), 1)[0])


if __name__ == "__main__":
    from common import table
    from matplotlib.figure import Figure

    figure, rows = Figure(figsize=(10, 4), layout="constrained"), []
    left, right = figure.subplots(1, 2)
    for experiment in EXPERIMENTS:
        deltas = np.geomspace(1e-1, 1e-3, 7) if experiment.nu < 1 else np.geomspace(2e-2, 1e-4, 7)
        errors, counts = measure(experiment, deltas)
        style = "o-" if experiment.by_discrepancy else "s--"
        left.loglog(deltas, errors, style, markersize=3, label=experiment.name)
        right.loglog(deltas, counts, style, markersize=3)
        error_rate, count_rate = experiment.predicted
        rows.append([experiment.name, slope(deltas, errors), error_rate, slope(deltas, counts), count_rate])
    left.set(xlabel="δ", ylabel="error")
    right.set(xlabel="δ", ylabel="iterations")
    figure.legend(loc="outside right center", fontsize=8)
    figure.savefig(Path(__file__).parents[1] / "docs/rates.png", dpi=90)
    print(table("experiment | slope of the error | paper | slope of the count | paper", rows))
