"""One forward and one back projection on one core, beside ASTRA's CPU projectors and RTK."""

from collections.abc import Callable
from typing import Any

import numpy as np
from common import half_turn, in_turns, table

import dgm_tomo as dt
import phantoms


def pair(A: Any, image: np.ndarray, repeats: int = 1) -> Callable[[], object]:
    return lambda: [A.adjoint(A.forward(image)) for _ in range(repeats)]


def against_astra(name: str, geometry: Any, size: int) -> list[object]:
    image = phantoms.shepp_logan(size).image(size, samples=2)
    ours, theirs = (dt.projector(geometry, size, backend) for backend in ("fourier", "astra-cpu"))
    difference = np.linalg.norm(ours.forward(image) - (expected := theirs.forward(image))) / np.linalg.norm(
        expected
    )
    fast, slow = in_turns(pair(ours, image, 10), pair(theirs, image), rounds=2)
    return [name, f"{100 * fast:.0f} ms", f"{slow:.1f} s", f"{10 * slow / fast:.0f}", f"{difference:.2%}"]


def rtk_pair(size: int, angles: np.ndarray, source: float) -> Callable[[], object]:
    """Joseph's forward projection and the voxel-driven back projection, RTK's usual pair."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(1)
    geometry, kind = RTK.ThreeDCircularProjectionGeometry.New(), itk.Image[itk.F, 3]
    for angle in np.degrees(angles):
        geometry.AddProjection(source, 2 * source, angle)

    def filled(value: float, depth: int, spacing: float) -> Any:
        image = itk.image_from_array(np.full((depth, size, size), value, np.float32))
        image.SetSpacing([spacing] * 3)
        image.SetOrigin([-spacing * (size - 1) / 2] * 3)
        return image

    def run(step: Any, target: Any, given: Any) -> Any:
        step.SetInput(0, target)
        step.SetInput(1, given)
        step.SetGeometry(geometry)
        step.Update()
        return step.GetOutput()

    forward, back = (
        RTK.JosephForwardProjectionImageFilter[kind, kind],
        RTK.BackProjectionImageFilter[kind, kind],
    )
    return lambda: run(
        back.New(), filled(0, size, 1), run(forward.New(), filled(0, len(angles), 2), filled(1, size, 1))
    )


def cone(size: int = 256, views: int = 360, source: float = 750) -> list[list[object]]:
    angles, volume = half_turn(views, 360), np.ones((size,) * 3, np.float32)
    ours = dt.projector(dt.ConeBeam(angles, source, source, 2), size, "cone-cpu", rows=size, workers=1)
    fan = dt.projector(dt.FanBeam(angles, source, source, 2), size, "astra-cpu")
    times = in_turns(pair(ours, volume), pair(fan, volume[0], 16), rtk_pair(size, angles, source), rounds=2)
    rates = 2e-6 * views * size**2 * np.array([size, 16, size]) / times
    names = "cone-cpu", "ASTRA CPU fan, one slice", "RTK"
    return [[name, f"{rate:.0f}", rate / rates[1]] for name, rate in zip(names, rates, strict=True)]


if __name__ == "__main__":
    fan = dt.FanBeam(half_turn(720, 360), 1500, 1500, 2)
    cases = ("parallel, 1024²", half_turn(720), 1024), ("fan, 512²", fan, 512)
    table("720 views | fourier | astra-cpu | ratio | difference", (against_astra(*case) for case in cases))
    table("256³, 360 views | million voxel-view updates a second | ratio", cone())
