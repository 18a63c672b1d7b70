"""Which settings the paper's theorems cover."""

from ..errors import InputError
from .penalties import Entropy, Penalty
from .stopping import APriori, Discrepancy, Stop
from .total_variation import TotalVariation


def step_limit(penalty: Penalty, stop: Stop) -> float:
    """The bound on Lγ; the discrepancy principle's is strict."""
    if not isinstance(stop, Discrepancy):
        return 1.0
    return 1 - (2 if isinstance(penalty, Entropy) else 1) / stop.tau


def proved_step(penalty: Penalty, stop: Stop, lipschitz: float) -> float:
    limit = step_limit(penalty, stop)
    if limit <= 0:
        raise InputError("the entropic discrepancy principle is proved only for tau above 2: raise tau")
    return 0.99 * limit / lipschitz


def why_unproved(penalty: Penalty, stop: Stop, accelerated: bool, step_times_lipschitz: float) -> str | None:
    """The first condition of the theorems that these settings break, or None."""
    if isinstance(penalty, TotalVariation):
        return "the theorems take an exact primal map, and TV's is approximate"
    if accelerated and isinstance(stop, Discrepancy):
        return "the discrepancy principle is not proved with acceleration"
    if accelerated and isinstance(stop, APriori) and stop.nu < 1:
        return "the accelerated a priori rule is proved only for nu = 1"
    limit = step_limit(penalty, stop)
    if step_times_lipschitz > limit + 1e-12:
        return f"the step is longer than the proved {max(limit, 0):.3g}/L"
    return None


def require_proved(reason: str | None) -> None:
    if reason:
        raise InputError(f"no theorem covers these settings: {reason}. Change that, or do not ask for proved")
