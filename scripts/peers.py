"""Other reconstructors, on a centred parallel-beam sinogram and in our orientation."""

import contextlib
import tempfile
from collections.abc import Callable, Iterator
from typing import Any

import astra
import numpy as np

_SVMBIR_CACHE = tempfile.TemporaryDirectory()


@contextlib.contextmanager
def astra_algorithm(
    name: str, sinogram: np.ndarray, angles: np.ndarray
) -> Iterator[Callable[[int], np.ndarray]]:
    """A function that takes so many more iterations and gives the image."""
    detector = astra.create_proj_geom("parallel", 1, sinogram.shape[1], angles)
    grid = astra.create_vol_geom(sinogram.shape[1])
    cfg: dict[str, Any] = {
        "type": name,
        "ProjectorId": astra.create_projector("linear", detector, grid),
        "ProjectionDataId": astra.data2d.create("-sino", detector, sinogram),
        "ReconstructionDataId": astra.data2d.create("-vol", grid),
        "option": {"MinConstraint": 0} if name == "SIRT" else {},
    }
    algorithm = astra.algorithm.create(cfg)

    def advance(steps: int) -> np.ndarray:
        astra.algorithm.run(algorithm, steps)
        return astra.data2d.get(cfg["ReconstructionDataId"])

    yield advance
    astra.algorithm.delete(algorithm)
    astra.data2d.delete([cfg["ProjectionDataId"], cfg["ReconstructionDataId"]])
    astra.projector.delete(cfg["ProjectorId"])


def fbp(sinogram: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """ASTRA's, with the ramp filter, and zero outside the field of view."""
    with astra_algorithm("FBP", sinogram, angles) as advance:
        image = advance(1) * min(1.0, float(np.ptp(angles) + angles[1] - angles[0]) / np.pi)
    return image * (np.hypot(*(np.indices(image.shape) - (len(image) - 1) / 2)) < len(image) / 2)


def at_its_best(
    name: str, sinogram: np.ndarray, angles: np.ndarray, score: Callable[[np.ndarray], float]
) -> np.ndarray:
    """ASTRA's nonnegative SIRT (up to 500 iterations) or CGLS (up to 100), stopped in hindsight."""
    stride = 5 if name == "SIRT" else 1
    best, since = None, 0
    with astra_algorithm(name, sinogram, angles) as advance:
        for _ in range(100):
            image = advance(stride)
            best, since = (image, 0) if best is None or score(image) > score(best) else (best, since + 1)
            if since == 3:
                break
    assert best is not None
    return best


def svmbir(sinogram: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Its defaults, on one core; 3D for a stack. A geometry's first call computes its system matrix."""
    from svmbir import recon

    views = sinogram.reshape(-1, *sinogram.shape[-2:]).swapaxes(0, 1)
    volume = recon(views, angles, verbose=0, num_threads=1, svmbir_lib_path=_SVMBIR_CACHE.name).swapaxes(1, 2)
    return volume if sinogram.ndim == 3 else volume[0]


def fdk(data: np.ndarray, angles: np.ndarray, source: float, hann: float = 0.0) -> np.ndarray:
    """RTK's, on all cores, and zero outside the field of view. `hann` is its window's cut, 0 for none."""
    import itk
    from itk import RTK

    rows, _, columns = data.shape
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.degrees(angles):
        geometry.AddProjection(source, source, angle)

    def centred(values: np.ndarray) -> Any:
        image = itk.image_from_array(np.ascontiguousarray(values))
        image.SetOrigin([-(n - 1) / 2 for n in values.shape[::-1]])
        return image

    step = RTK.FDKConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New()
    step.SetInput(0, centred(np.zeros((columns, rows, columns), np.float32)))
    step.SetInput(1, centred(data.swapaxes(0, 1)))
    step.SetGeometry(geometry)
    step.GetRampFilter().SetHannCutFrequency(hann)
    step.GetRampFilter().SetHannCutFrequencyY(hann)
    step.Update()
    volume = itk.array_from_image(step.GetOutput()).swapaxes(0, 1)
    return volume * (np.hypot(*(np.indices(volume.shape[1:]) - (columns - 1) / 2)) < columns / 2)
