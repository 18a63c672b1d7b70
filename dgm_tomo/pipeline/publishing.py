"""From the solved slices to the files that the user asked for."""

import dataclasses
import json
from typing import Any

import numpy as np

from ..files.preview import Stop, draw_preview
from ..files.volume import Scale, Volume
from .destination import Destination
from .options import Reading
from .resuming import require_free
from .workspace import PREVIEW, Workspace


def publish(
    report: dict[str, Any], solved: Volume, reading: Reading, destination: Destination, workspace: Workspace
) -> None:
    """Adds to the report what storing the volume shows."""
    final = dataclasses.replace(solved, path=workspace.folder / destination.volume.name)
    report |= {"output": destination.volume.name, "dtype": reading.dtype, "range": None, "clipped": 0.0}
    if reading.dtype != "float32":
        final = dataclasses.replace(final, scale=(scale := _scale_for(solved, reading)))
        report |= {"range": [scale.low, scale.high], "clipped": _encode(solved, final, scale)}
    final.finish()
    (workspace.folder / "report").write_text(json.dumps(report, indent=1) + "\n")
    with np.load(workspace.folder / PREVIEW) as kept:
        arrays = kept["image"], kept["residual"], kept["residuals"]
        draw_preview(
            workspace.folder / "picture", solved, Stop(str(kept["title"]), *arrays, float(kept["target"]))
        )
    require_free(destination, workspace)
    assert workspace.state
    workspace.state["publishing"] = True
    workspace.commit()
    destination.publish(workspace.folder)


def _scale_for(solved: Volume, reading: Reading) -> Scale:
    if reading.range:
        return Scale(reading.dtype, *map(float, reading.range.split(":")))
    ends = np.array([(image.min(), image.max()) for image in map(solved.read, solved.slices)], float)
    low, high = float(ends.min()), float(ends.max())
    return Scale(reading.dtype, low, high if high > low else low + 1)


def _encode(solved: Volume, final: Volume, scale: Scale) -> float:
    """Returns the share of the voxels that lie outside the scale."""
    final.create()
    clipped = 0
    for index in solved.slices:
        image = solved.read(index)
        final.write(index, scale.encoded(image))
        clipped += int(np.count_nonzero((image < scale.low) | (image > scale.high)))
    return float(clipped / np.prod(solved.shape, dtype=float))
