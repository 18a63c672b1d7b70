"""Our geometries as ASTRA's dictionaries, and back. Needs no ASTRA."""

import numpy as np

from ..errors import InputError
from ..geometry.beams import ConeBeam, FanBeam, Geometry, ParallelBeam, VectorBeam
from ..geometry.setup import Setup
from .devices import load_astra


def to_astra(setup: Setup, stacked: int | None = None) -> dict:
    """A `_vec` projection geometry in voxels; `stacked` lays that many parallel slices in one 3D problem."""
    geometry, rows = setup.geometry, stacked or setup.rows
    kind, vectors = geometry.astra_vectors(rows, setup.extra_slices)
    n = 3 if rows else 2
    vectors[:, n : 2 * n] += ((setup.columns - 1) / 2 - setup.center) * vectors[:, 2 * n : 3 * n]
    counts = {"DetectorRowCount": rows, "DetectorColCount": setup.columns}
    counts = counts if rows else {"DetectorCount": setup.columns}
    return {"type": kind, "Vectors": np.ascontiguousarray(vectors), **counts}


def from_astra(geometry: dict) -> tuple[Geometry, int | None, int]:
    """The geometry, detector rows (None in 2D) and columns of an ASTRA projection geometry."""
    try:
        rows = geometry.get("DetectorRowCount")
        return _geometry(geometry), rows, geometry["DetectorColCount" if rows else "DetectorCount"]
    except KeyError as missing:
        raise InputError(f"the geometry lacks {missing}: make it with astra.create_proj_geom") from None


def _geometry(g: dict) -> Geometry:
    """Our own beam for an ASTRA geometry if there is one, or else a `VectorBeam` in voxel units."""
    kind = g["type"]
    if kind == "parallel":
        return ParallelBeam(g["ProjectionAngles"], g["DetectorWidth"])
    if kind == "fanflat" or (kind == "cone" and g["DetectorSpacingX"] == g["DetectorSpacingY"]):
        beam, pitch = (FanBeam, "DetectorWidth") if kind == "fanflat" else (ConeBeam, "DetectorSpacingX")
        return beam(g["ProjectionAngles"], g["DistanceOriginSource"], g["DistanceOriginDetector"], g[pitch])
    if kind in ("cone", "parallel3d"):
        return _geometry(load_astra().geom_2vec(g))
    if kind not in ("parallel_vec", "fanflat_vec", "parallel3d_vec", "cone_vec"):
        raise InputError(f"ASTRA geometry type {kind!r} is not parallel, fanflat, parallel3d, cone or _vec")
    vectors = np.array(g["Vectors"], dtype=float)
    n, width = (2, 6) if kind in ("parallel_vec", "fanflat_vec") else (3, 12)
    if vectors.ndim != 2 or vectors.shape[1] != width or not np.isfinite(vectors).all():
        raise InputError(f"{kind} needs {width} finite numbers for each view; got shape {vectors.shape}")
    first, detector, along = vectors[:, :n], vectors[:, n : 2 * n], vectors[:, 2 * n : 3 * n]
    pitch = np.linalg.norm(along, axis=1)
    if not kind.startswith("parallel"):
        normal = np.cross(along, vectors[:, 9:]) if n == 3 else along[:, ::-1] * [1, -1]
        pitch *= np.abs(np.sum(first * normal, axis=1) / np.sum((first - detector) * normal, axis=1))
    voxel_size = float(np.median(pitch))
    angles = np.unwrap(np.arctan2(first[:, 0], -first[:, 1]))
    vectors[:, n if kind.startswith("parallel") else 0 :] /= voxel_size  # a direction has no unit
    return VectorBeam(kind, vectors, angles, voxel_size)
