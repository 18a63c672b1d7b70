"""Other libraries' operators as a forward and adjoint pair."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..solver.arrays import Array, Operator, dot, like, namespace, noise_like, norm

# Levels of `adjoint_mismatch`. Pairs like ASTRA's on the GPU lie between the first two.
ROUNDING_MISMATCH, SUSPECT_MISMATCH, GROSS_MISMATCH = 1e-3, 0.25, 0.7
_PROBES = 3


@dataclass(frozen=True)
class Pair:
    forward: Callable[[Array], Array]
    adjoint: Callable[[Array], Array]


def as_operator(A: Any, y: Array) -> Operator:
    """`A` as a pair that takes and gives arrays with the type, precision and data shape of `y`."""
    pair, data_shape = _recognise(A)
    shape, xp = tuple(y.shape), namespace(y)
    data_shape = data_shape or shape
    if shape != data_shape and not (
        math.prod(shape) == math.prod(data_shape) and 1 in (len(shape), len(data_shape))
    ):
        raise InputError(f"the operator gives data of shape {data_shape}, but y has shape {shape}")

    def real(values: Array) -> Array:
        if np.iscomplexobj(values):
            raise InputError("the operator is complex: stack its real and imaginary parts")
        return like(values, y)

    def forward(x: Array) -> Array:
        values = real(pair.forward(x))
        if math.prod(values.shape) != math.prod(shape):
            raise InputError(f"the operator gives data of shape {values.shape}, but y has shape {shape}")
        return xp.reshape(values, shape)

    return Pair(forward, lambda values: real(pair.adjoint(xp.reshape(values, data_shape))))


def _recognise(A: Any) -> tuple[Operator, tuple[int, ...] | None]:
    if isinstance(A, numbers.Integral):
        from ..projectors.astra_bridge import borrowed_projector

        A = borrowed_projector(int(A))
    if isinstance(A, tuple | list) and len(A) == 2 and all(map(callable, A)):
        return Pair(*A), None
    if hasattr(A, "matvec") and hasattr(A, "rmatvec"):
        rows = (int(A.shape[0]),) if hasattr(A, "shape") else None
        if len(dims := getattr(A, "dims", ())) > 1:  # PyLops knows the image's shape
            return Pair(lambda x: A.matvec(x.ravel()), lambda y: A.rmatvec(y).reshape(dims)), rows
        return Pair(A.matvec, A.rmatvec), rows
    if hasattr(A, "forward") and hasattr(A, "adjoint"):
        return A, getattr(A, "data_shape", None)
    if hasattr(A, "is_linear") and hasattr(getattr(A, "domain", None), "element"):
        return _from_odl(A), tuple(A.range.shape)
    if isinstance(A, list | np.matrix):
        A = np.asarray(A)
    if len(getattr(A, "shape", ())) == 2:
        transposed = A.T
        return Pair(lambda x: A @ x, lambda y: transposed @ y), (A.shape[0],)
    raise InputError(
        "A must be a projector, a 2D matrix, an operator with matvec and rmatvec, an ODL operator, an "
        f"ASTRA projector id or a pair of functions (forward, adjoint); got {type(A).__name__}"
    )


def _from_odl(A: Any) -> Pair:
    """ODL's adjoint belongs to weighted inner products; the transpose is W_domain A† W_range⁻¹."""
    if not A.is_linear:
        raise InputError("the ODL operator must be linear")
    adjoint, domain_weights, range_weights = A.adjoint, _odl_weights(A.domain), _odl_weights(A.range)

    def apply(operator: Any, values: np.ndarray) -> np.ndarray:
        return operator(operator.domain.element(np.array(values, dtype=operator.domain.dtype))).asarray()

    return Pair(lambda x: apply(A, x), lambda y: domain_weights * apply(adjoint, y / range_weights))


def _odl_weights(space: Any) -> Array:
    weights = getattr(getattr(space, "weighting", None), "weight", None)
    if weights is None or not hasattr(space.one(), "asarray") or hasattr(space, "spaces"):
        raise InputError("the ODL operator must map between plain spaces with constant or array weights")
    return np.asarray(weights)


def adjoint_mismatch(A: Operator, y: Array) -> float:
    """How far `adjoint` is from the transpose of `forward`: 0 for a true pair, about 1 for a stranger.

    With x = Bz, ⟨Ax, z⟩ = ‖x‖² for the transpose B, and with z = Ax likewise. Unlike a dot test on
    independent vectors, neither side is near zero by chance.
    """
    worst = 0.0
    for seed in range(_PROBES):
        z = noise_like(y, seed)
        x = A.adjoint(z)
        projected = A.forward(x)
        w = noise_like(x, seed + _PROBES)
        image = A.forward(w)
        if not all(math.isfinite(norm(v)) and norm(v) > 0 for v in (x, image)):
            raise InputError("the operator gives only zeros, or values that are not finite: check A")
        for a, b in (dot(projected, z), dot(x, x)), (dot(A.adjoint(image), w), dot(image, image)):
            worst = max(worst, abs(a - b) / max(abs(a), b))
    return worst
