"""What every back end shares: shapes, precision, units and array types."""

import math
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..prepare import spectrum
from ..solver.arrays import Array, like, namespace, to_host

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator


class Projector(ABC):
    """Line integrals of an image, and their transpose. Safe to share between threads.

    Arithmetic is in single precision; results have the array type of the argument, and its
    precision if that is double.
    """

    def __init__(
        self, backend: str, image_shape: tuple[int, ...], data_shape: tuple[int, ...], voxel_size: float
    ) -> None:
        self.backend, self.image_shape, self.data_shape = backend, image_shape, data_shape
        self._voxel_size = voxel_size

    def forward(self, image: Array) -> Array:
        """An image of `image_shape` to a sinogram of `data_shape`."""
        return self._finish(self._forward(self._accept(image, self.image_shape, "image")), image)

    def adjoint(self, sinogram: Array) -> Array:
        """A sinogram of `data_shape` to an image of `image_shape`."""
        return self._finish(self._adjoint(self._accept(sinogram, self.data_shape, "sinogram")), sinogram)

    def as_linear_operator(self) -> "LinearOperator":
        """This projector as a SciPy operator on flattened arrays."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (math.prod(self.data_shape), math.prod(self.image_shape)),
            matvec=lambda x: self.forward(np.asarray(x).reshape(self.image_shape)).ravel(),
            rmatvec=lambda y: self.adjoint(np.asarray(y).reshape(self.data_shape)).ravel(),
            dtype=np.float32,
        )

    def apart(self) -> tuple["Projector", np.ndarray | None]:
        """This projector without any filter on its views, and that filter's gains (views, frequencies)."""
        return self, None

    @abstractmethod
    def _forward(self, image: Array) -> Array:
        """The projection in voxel units and float32, as a new array."""

    @abstractmethod
    def _adjoint(self, sinogram: Array) -> Array: ...

    def _stays_on_device(self, array: Array) -> bool:
        """Whether the back end takes this array where it is, without a copy to the host."""
        return False

    def _accept(self, array: Array, shape: tuple[int, ...], name: str) -> Array:
        """An argument as float32, where the back end needs it.

        An error if it is complex or of another shape.
        """
        if type(array) is np.ndarray and array.dtype == np.float32 and array.shape == shape:
            return array
        if not self._stays_on_device(array):
            array = to_host(array) if hasattr(array, "__dlpack__") else np.asarray(array)
        if tuple(array.shape) != shape:
            raise InputError(f"expected the {name} to have shape {shape}; got {tuple(array.shape)}")
        xp = namespace(array)
        if xp.isdtype(array.dtype, "complex floating"):
            raise InputError(f"the {name} must be real; project its real and imaginary parts separately")
        return xp.astype(array, xp.float32, copy=False)

    def _finish(self, result: Array, argument: Array) -> Array:
        """A result in the geometry's unit of length, with the array type and precision of the argument."""
        if self._voxel_size != 1:
            result *= self._voxel_size
        if isinstance(argument, np.ndarray) or not hasattr(argument, "__dlpack__"):
            return result.astype(np.float64) if getattr(argument, "dtype", None) == np.float64 else result
        return like(result, argument)


class Sharpened(Projector):
    """H A, where the filter H undoes the projector's own `blur`, a gain for each view and frequency."""

    def __init__(self, plain: Projector, blur: np.ndarray) -> None:
        super().__init__(plain.backend, plain.image_shape, plain.data_shape, voxel_size=1)
        self._plain, self._gains = plain, (1 / blur).astype(np.float32)

    def apart(self) -> tuple[Projector, np.ndarray | None]:
        return self._plain, self._gains

    def _stays_on_device(self, array: Array) -> bool:
        return self._plain._stays_on_device(array)

    def _forward(self, image: Array) -> Array:
        return spectrum.filtered(self._plain.forward(image), self._gains)

    def _adjoint(self, sinogram: Array) -> Array:
        return self._plain.adjoint(spectrum.filtered(sinogram * 1, self._gains))
