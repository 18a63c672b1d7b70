"""A model of ASTRA's GPU projectors, for any of its vector geometries. Shapes and axes are ASTRA's.

Forward, a ray steps from plane to plane of voxels and interpolates in each. Back, each voxel interpolates
the view where its middle falls. So the two are not transposes.
"""

import numba
import numpy as np

_compiled = numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


def forward(geometry, volume):
    if volume.ndim == 2:
        return _forward_3d(*_as_3d(geometry), volume[None, ::-1], 1, geometry["DetectorCount"], True)[0]
    counts = geometry["DetectorRowCount"], geometry["DetectorColCount"]
    return _forward_3d(*_as_3d(geometry), volume, *counts, False)


def back(geometry, views, shape):
    vectors, is_cone = _as_3d(geometry)
    padded = np.pad(np.array(views, np.float32, ndmin=3).swapaxes(0, 1), ((0, 0), (1, 2), (1, 2)))
    volume = np.zeros((1, *shape)[-3:], np.float32)
    _back(np.ascontiguousarray(padded), *_matrices(vectors, is_cone, padded.shape), len(shape) - 1, volume)
    return volume if len(shape) == 3 else volume[0, ::-1]


def _as_3d(geometry):
    """Each view's four vectors (x, y, z), and whether the first is a source."""
    if "Vectors" not in geometry:
        import astra

        geometry = astra.geom_2vec(geometry)
    vectors = np.array(geometry["Vectors"], float)
    if vectors.shape[1] == 6:
        vectors = np.pad(vectors.reshape(-1, 3, 2), ((0, 0), (0, 1), (0, 1)))
        vectors[:, 3, 2] = 1
    return vectors.reshape(-1, 4, 3), "parallel" not in geometry["type"]


def _forward_3d(vectors, is_cone, volume, rows, columns, axis_by_ray):
    padded, out = (
        np.pad(volume.astype(np.float32), (1, 2)),
        np.zeros((rows, len(vectors), columns), np.float32),
    )
    _forward(padded.ravel(), np.array(volume.shape[::-1]), vectors, is_cone, axis_by_ray, out)
    return out


@_compiled
def _forward(values, counts, vectors, is_cone, axis_by_ray, out):
    rows, views, columns = out.shape
    strides = np.array([1, counts[0] + 3, (counts[0] + 3) * (counts[1] + 3)])
    point, ray = np.empty(3), np.empty(3)
    for view in range(views):
        first, middle, u, v = vectors[view, 0], vectors[view, 1], vectors[view, 2], vectors[view, 3]
        a = np.argmax(np.abs(first - middle if is_cone else first))
        for row in range(rows):
            for column in range(columns):
                for k in range(3):
                    pixel = middle[k] + (column - (columns - 1) / 2) * u[k] + (row - (rows - 1) / 2) * v[k]
                    point[k], ray[k] = pixel + (counts[k] + 1) / 2, pixel - first[k] if is_cone else first[k]
                if axis_by_ray:
                    a = 0 if abs(ray[0]) >= abs(ray[1]) else 1
                b, c = (a + 1) % 3, (a + 2) % 3
                db, dc = ray[b] / ray[a], ray[c] / ray[a]
                b0, c0, total = point[b] - point[a] * db, point[c] - point[a] * dc, 0.0
                sa, sb, sc, nb, nc = strides[a], strides[b], strides[c], counts[b] + 1, counts[c] + 1
                for plane in range(1, counts[a] + 1):
                    p, q = b0 + plane * db, c0 + plane * dc
                    if 0 < p < nb and 0 < q < nc:
                        i, j = int(p), int(q)
                        at = plane * sa + i * sb + j * sc
                        at, beside, beyond = np.uint64(at), np.uint64(sb), np.uint64(sc)
                        low = values[at] + (p - i) * (values[at + beside] - values[at])
                        high = values[at + beyond] + (p - i) * (
                            values[at + beside + beyond] - values[at + beyond]
                        )
                        total += low + (q - j) * (high - low)
                out[row, view, column] = total * np.sqrt(1 + db * db + dc * dc)


def _matrices(vectors, is_cone, padded_shape):
    """For each view: from (x, y, z, 1) to (column, row, 1) over the magnification; and the pixel's area."""
    first, middle, u, v = vectors.swapaxes(0, 1)
    corner = middle - (padded_shape[2] - 2) / 2 * u - (padded_shape[1] - 2) / 2 * v
    inverse = np.linalg.inv(np.stack([u, v, corner - first if is_cone else first], axis=2))
    matrices = np.concatenate([inverse, -inverse @ (first if is_cone else corner)[..., None]], axis=2)
    if not is_cone:
        matrices[:, 2] = 0, 0, 0, 1
    return matrices, np.linalg.norm(np.cross(u, v), axis=1)


@_compiled
def _back(padded, matrices, areas, power, volume):
    (slices, height, width), (views, rows, columns) = volume.shape, padded.shape
    for k in range(slices):
        for i in range(height):
            x, y, z, line = -(width - 1) / 2, i - (height - 1) / 2, k - (slices - 1) / 2, volume[k, i]
            for view in range(views):
                m, panel, weight = matrices[view], padded[view], 1 / areas[view]
                u0 = m[0, 0] * x + m[0, 1] * y + m[0, 2] * z + m[0, 3]
                v0 = m[1, 0] * x + m[1, 1] * y + m[1, 2] * z + m[1, 3]
                w0 = m[2, 0] * x + m[2, 1] * y + m[2, 2] * z + m[2, 3]
                du, dv, dw = m[0, 0], m[1, 0], m[2, 0]
                for j in range(width):
                    scale = 1 / (w0 + j * dw)
                    p, q = (u0 + j * du) * scale, (v0 + j * dv) * scale
                    if 0 < p < columns - 2 and 0 < q < rows - 2:
                        c, r, one = np.uint32(p), np.uint32(q), np.uint32(1)
                        low = panel[r, c] + (p - c) * (panel[r, c + one] - panel[r, c])
                        high = panel[r + one, c] + (p - c) * (panel[r + one, c + one] - panel[r + one, c])
                        line[j] += (
                            (low + (q - r) * (high - low)) * weight * (scale if power == 1 else scale**2)
                        )
