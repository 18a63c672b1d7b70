"""Textured objects, projected on a finer grid by interpolation."""

import numpy as np

_FINER = 3


def textured(name: str, size: int, angles: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A disc cut from one of scikit-image's bundled pictures, and its parallel-beam sinogram."""
    from skimage import data, transform

    fine = size * _FINER
    picture = transform.resize(getattr(data, name)() / 255, (fine, fine), order=3).astype(np.float32)
    axis = np.arange(fine) - (fine - 1) / 2
    picture *= np.hypot(axis[:, None], axis) < 0.45 * fine
    views = [transform.rotate(picture, -np.degrees(angle), order=1).sum(axis=0) for angle in angles]
    sinogram = np.reshape(views, (len(angles), size, _FINER)).mean(axis=2) / _FINER
    return picture.reshape(size, _FINER, size, _FINER).mean(axis=(1, 3)), sinogram.astype(np.float32)
