"""The pictures of docs/corrections.md: all, or those of the corrections named on the command line."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from raw_scans import Setup, solve_files

import phantoms

FOLDER = Path(__file__).parents[1] / "docs" / "corrections"
SETUP = Setup("rod", 224, 300, 1e5, rows=8)
FAULTS: dict[str, dict[str, Any]] = {
    "pixels": {"stuck_pixels": 16, "no_darks": True},
    "zingers": {"zingers": 0.001},
    "flats": {"shaded_flats": 3},
    "beam": {"lost_views": 6},
    "borders": {"border": 0.06},
    "starvation": {"saturated": 0.005},
    "rings": {"rings": 0.02},
    "tilt": {"tilt": 5},
    "motion": {"jitter": 1.5},
    "hardening": {"hardening": 4},
    "blur": {"instrument": dataclasses.replace(phantoms.IDEAL, blur_before=0.85, blur_after=0.85)},
}
CHANGES: dict[str, dict[str, Any]] = {
    "blur": {"rows": 12},
    "tilt": {"rows": 96, "views": 150},
    # At a higher dose unlit pixels read exactly the dark, and are left out as gaps anyway.
    "beam": {"photons": 1e4},
    "borders": {"photons": 1e4},
}

if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    for name in sys.argv[1:] or FAULTS:
        setup = dataclasses.replace(SETUP, **CHANGES.get(name, {}))
        scan = phantoms.raw_scan(setup.thing, setup.scanner, setup.photons, **FAULTS[name])
        volumes = [solve_files(scan, correct=correct)[0] for correct in ("none", name)]
        cuts = [v[:, v.shape[1] // 2] if name == "tilt" else v[len(v) // 2] for v in volumes]
        # Each on its own scale, as hardening changes that.
        pair = np.hstack([cut / (1.7 * np.median(cut[cut > 0.5 * cut.mean()])) for cut in cuts])
        Image.fromarray(np.uint8(255 * pair.clip(0, 1))).save(FOLDER / f"{name}.png", optimize=True)
