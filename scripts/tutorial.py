"""Write the raw files of docs/tutorial.md into a folder, or redraw that page's picture.

python -m scripts.tutorial FOLDER
python -m scripts.tutorial --draw
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import dgm_tomo as dt
import phantoms

PICTURE = Path(__file__).parents[1] / "docs" / "tutorial.png"


def write_scan(folder: Path, rows: int = 64, views: int = 240, columns: int = 192) -> None:
    """Write projections.tif, flats.tif and darks.tif of a rod with pores and grains.

    The axis is off the detector's middle and some pixels have zingers, so that there is something to find.
    """
    angles = np.linspace(0, np.pi, views, endpoint=False)
    scanner = phantoms.Scanner(angles, rows, columns, center=(columns - 1) / 2 + columns / 60)
    scan = phantoms.raw_scan(phantoms.rod(columns, rows), scanner, photons=5000, zingers=0.0005)
    folder.mkdir(parents=True, exist_ok=True)
    scan.written(folder)["input"].replace(folder / "projections.tif")


def draw_picture() -> None:
    """Copy the preview of the tutorial's whole run into the manual."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_scan(folder)
        dt.reconstruct_file(
            folder / "projections.tif",
            folder / "volume.tif",
            angles="0:180",
            flats=folder / "flats.tif",
            darks=folder / "darks.tif",
            pixel_size=0.01,
            length_unit="mm",
        )
        with Image.open(folder / "volume.png") as preview:
            # A palette keeps the file small.
            preview.convert("RGB").quantize(256).save(PICTURE, optimize=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="The tutorial's simulated scan.")
    task = parser.add_mutually_exclusive_group(required=True)
    task.add_argument("folder", nargs="?", type=Path, help="write the raw files here")
    task.add_argument("--draw", action="store_true", help="redraw docs/tutorial.png")
    arguments = parser.parse_args()
    if arguments.draw:
        draw_picture()
    else:
        write_scan(arguments.folder)
        print(f"Wrote projections.tif, flats.tif and darks.tif in {arguments.folder}")
