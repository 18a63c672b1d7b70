"""Other reconstructors, on a centred parallel-beam sinogram and in our orientation."""

import tempfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import astra
import ducc0
import numpy as np

_SVMBIR_CACHE = tempfile.TemporaryDirectory()


def direct_pass(sinogram: np.ndarray, angles: np.ndarray) -> Callable[[], object]:
    """A call that filters and back projects once, by a Fourier transform whose plan is made beforehand."""
    views, size = sinogram.shape
    length = ducc0.fft.good_size(int(1.25 * size), True)
    f = np.fft.rfftfreq(length).astype(np.float32)
    points = 2 * np.pi * np.stack([np.outer(-np.sin(angles), f), np.outer(np.cos(angles), f)], axis=-1)
    coordinates = points.reshape(-1, 2).astype(np.float32)
    plan = ducc0.nufft.plan(nu2u=True, coord=coordinates, grid_shape=(size, size), epsilon=1e-3, nthreads=1)
    ramp = (f * np.exp(1j * np.pi * f * (size - 1))).astype(np.complex64)

    def run() -> np.ndarray:
        padded = np.zeros((views, length), np.float32)
        padded[:, :size] = sinogram
        return plan.nu2u(points=(ducc0.fft.r2c(padded, axes=(1,)) * ramp).ravel(), forward=False).real

    return run


def fbp(sinogram: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """ASTRA's filtered backprojection with the ramp filter, zero outside the field of view."""
    detector = astra.create_proj_geom("parallel", 1, sinogram.shape[1], angles)
    projector = astra.create_projector("linear", detector, astra.create_vol_geom(sinogram.shape[1]))
    image = astra.OpTomo(projector).reconstruct("FBP", sinogram)
    astra.projector.delete(projector)
    image *= min(1.0, float(np.ptp(angles) + angles[1] - angles[0]) / np.pi)
    return image * (np.hypot(*(np.indices(image.shape) - (len(image) - 1) / 2)) < len(image) / 2)


def smoothings(volume: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the volume under Gaussians of many widths, from none on."""
    return _filtered(volume, (lambda k2, w=w: np.exp(-k2 * w**2 / 2) for w in (0, *np.geomspace(0.2, 3, 12))))


def wieners(volume: np.ndarray, width: float) -> Iterator[np.ndarray]:
    """Yield the volume with a Gaussian of that width undone, by Wiener filters of many strengths."""
    strengths = np.geomspace(1e-5, 1, 16)
    return _filtered(
        volume, (lambda k2, s=s: (b := np.exp(-k2 * width**2 / 2)) / (b**2 + s * k2) for s in strengths)
    )


def _filtered(volume: np.ndarray, gains: Iterable[Callable[..., np.ndarray]]) -> Iterator[np.ndarray]:
    """Each gain is a function of the squared wave number."""
    from scipy.fft import dctn, idctn

    spectrum = dctn(volume)
    squares = sum(np.ix_(*((np.pi * np.arange(n, dtype=np.float32) / n) ** 2 for n in volume.shape)))
    return (idctn(spectrum * gain(squares)) for gain in gains)


def as_parallel(sinogram: np.ndarray, angles: np.ndarray, source: float) -> tuple[np.ndarray, np.ndarray]:
    """Half a turn of parallel views and their angles, interpolated from an even fan-beam short scan."""
    from scipy.ndimage import map_coordinates

    middle, step = (sinogram.shape[1] - 1) / 2, angles[1] - angles[0]
    fan, count = np.arcsin((np.arange(sinogram.shape[1]) - middle) / source), round(np.pi / step)
    parallel = angles.mean() + (np.arange(count) / count - 0.5) * np.pi
    places = np.broadcast_arrays((parallel[:, None] + fan - angles[0]) / step, middle + source * np.tan(fan))
    return map_coordinates(sinogram, places, mode="nearest"), parallel


def svmbir(sinogram: np.ndarray, angles: np.ndarray, source: float = np.inf) -> np.ndarray:
    """svmbir's reconstruction with its defaults, on one core; 3D for a stack. A fan has a `source`."""
    from svmbir import recon

    views, fan = sinogram.reshape(-1, *sinogram.shape[-2:]).swapaxes(0, 1), {}
    if np.isfinite(source):  # its fan counts the columns from the other side
        views = views[..., ::-1]
        fan = {"geometry": "fan-flat", "dist_source_detector": float(source), "magnification": 1.0}
    volume = recon(views, angles, verbose=0, num_threads=1, svmbir_lib_path=_SVMBIR_CACHE.name, **fan)
    return volume.swapaxes(1, 2) if sinogram.ndim == 3 else volume[0].T


def fdk(data: np.ndarray, angles: np.ndarray, source: float, hann: float = 0.0) -> np.ndarray:
    """RTK's FDK on two cores, zero outside the field of view. `hann` is its window's cut, 0 for none."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(2)
    rows, _, columns = data.shape
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    for angle in np.degrees(angles):
        geometry.AddProjection(source, source, angle)

    step = RTK.FDKConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New()
    step.SetInput(0, _centred(np.zeros((columns, rows, columns), np.float32)))
    step.SetInput(1, _centred(data.swapaxes(0, 1)))
    step.SetGeometry(geometry)
    step.GetRampFilter().SetHannCutFrequency(hann)
    step.GetRampFilter().SetHannCutFrequencyY(hann)
    step.Update()
    volume = itk.array_from_image(step.GetOutput()).swapaxes(0, 1)
    return volume * (np.hypot(*(np.indices(volume.shape[1:]) - (columns - 1) / 2)) < columns / 2)


def rtk_views(volume: np.ndarray, beam: Any) -> np.ndarray:
    """RTK's projections of a cube, in a leaning cone."""
    import itk
    from itk import RTK

    geometry, lean, distance = RTK.ThreeDCircularProjectionGeometry.New(), beam.lean, beam.source_distance
    for angle in np.degrees(beam.angles):
        geometry.AddProjection(distance, 2 * distance, angle, 0, 0, np.degrees(lean))
    step = RTK.JosephForwardProjectionImageFilter[itk.Image[itk.F, 3], itk.Image[itk.F, 3]].New()
    step.SetInput(0, _centred(np.zeros((len(beam.angles), *volume.shape[:2]), np.float32), 2))
    step.SetInput(1, _centred(volume.swapaxes(0, 1)))
    step.SetGeometry(geometry)
    step.Update()
    return itk.array_from_image(step.GetOutput()).swapaxes(0, 1)


def _centred(values: np.ndarray, spacing: float = 1) -> Any:
    import itk

    image = itk.image_from_array(np.ascontiguousarray(values))
    image.SetSpacing([spacing] * 3)
    image.SetOrigin([-(n - 1) / 2 * spacing for n in values.shape[::-1]])
    return image


def laminography(data: np.ndarray, beam: Any) -> np.ndarray:
    """Filtered backprojection of a full turn about a leaning axis, with the ramp scaled by its cosine.

    Views that are cut off are continued by their ends.
    """
    from scipy.fft import dct, idct
    from stand_in import kernels

    (rows, views, columns), source = data.shape, beam.source_in_voxels
    v, u = np.ogrid[-(rows - 1) / 2 : rows / 2, -(columns - 1) / 2 : columns / 2]
    weighted = np.pad(
        data / np.hypot(1, np.hypot(u, v) / source)[:, None], ((0, 0), (0, 0), (columns,) * 2), "edge"
    )
    filtered = idct(dct(weighted) * np.arange(3 * columns) / (6 * columns))[..., columns:-columns]
    kind, vectors = beam.astra_vectors(rows, (0, 0))
    volume = kernels().back({"type": kind, "Vectors": vectors}, filtered, (rows, columns, columns))
    return volume[:, ::-1] * np.pi / views * np.cos(beam.lean)
