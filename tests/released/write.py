"""Writes a release's files: `python write.py COMMIT` here, with that release first on PYTHONPATH."""

import contextlib
import dataclasses
import inspect
import json
import os
import sys
from pathlib import Path

import numpy as np
import tifffile

import dgm_tomo as dt

STAMP = 1_700_000_000 * 10**9  # resuming checks the input's time, which git does not keep
_RAW = {"flats": 2e4, "darks": 90, "layout": "projections"}
_CONE = {"geometry": "cone", "source_distance": 90, "detector_distance": 0, "layout": "sinograms"}
# For each release, its runs' inputs, angles and options.
RUNS = {
    "b298a4c": {
        "with_flats": (
            "scan.tif",
            "0:180",
            {"flats": 3e4, "darks": 100, "slices": "2:11", "layout": "projections"},
        ),
        "guessed": ("scan.tif", "0:180", {"layout": "projections", "penalty": "tv"}),
    },
    "21bc5c1": {
        "mended": ("faulty.tif", "0:180", {**_RAW, "correct": "auto,rings", "tilt": 0.01, "dtype": "uint16"}),
        "material": (
            "scan.tif",
            "0:180",
            {"layout": "projections", "one_material": True, "couple_slices": True},
        ),
        "sheet": (
            "scan.tif",
            "0:180",
            {"layout": "projections", "thickness": 30, "bin": 2, "correct": "none"},
        ),
        "slabs": ("cone.tif", "0:360", {**_CONE, "penalty": "tv", "slab_size": 4}),
    },
}


def scans():
    import phantoms

    rays = phantoms.parallel_rays(np.arange(40) * np.pi / 40, 32, center=16.2)
    exact = phantoms.asymmetric(32).integrals(rays) / 15
    counts = 100 + np.random.default_rng(0).poisson(29_900 * np.exp(-exact[:, None]), (40, 12, 32))
    yield "scan.tif", np.uint16(counts)
    scanner = phantoms.Scanner(np.arange(60) * np.pi / 60, 10, 48, 24.2)
    faults = {"rings": 0.03, "zingers": 0.005, "lost_views": 2, "jitter": 0.8}
    yield "faulty.tif", phantoms.raw_scan(phantoms.rod(48, 10, 3), scanner, **faults).projections
    cone = phantoms.ConeScanner(36, 12, 24, 90).integrals(phantoms.asymmetric_3d(24, 11)) / 12
    yield "cone.tif", phantoms.photon_noise(cone, 1e4)


def interface():
    """The public names with their parameters and attributes, and each command's flags."""
    from dgm_tomo.cli.main import command

    def described(thing):
        parameters = inspect.signature(thing).parameters.values() if has_signature(thing) else []
        return {
            "parameters": [str(p.replace(annotation=p.empty)) for p in parameters if p.kind != p.VAR_KEYWORD],
            "in_order": [p.name for p in parameters if p.kind == p.POSITIONAL_OR_KEYWORD],
            "attributes": sorted(name for name in attributes(thing) if not name.startswith("_")),
        }

    def has_signature(thing):
        return inspect.isfunction(thing) or dataclasses.is_dataclass(thing)

    def attributes(thing):
        return {*dir(thing), *thing.__dataclass_fields__} if dataclasses.is_dataclass(thing) else []

    names = {
        f"{module.__name__}.{name}": described(getattr(module, name))
        for module in (dt, dt.prepare, dt.plugins)
        for name in module.__all__
    }
    flags = {
        name: sorted(spelling for flag in own.params for spelling in (*flag.opts, *flag.secondary_opts))
        for name, own in command.commands.items()
    }
    return {"names": names, "flags": flags}


def stop_after_two(done, total):
    if done > 2:
        raise KeyboardInterrupt


def write(commit):
    Path(commit).mkdir()
    os.chdir(commit)
    Path("interface.json").write_text(json.dumps(interface(), indent=1) + "\n")
    for name, values in scans():
        tifffile.imwrite(name, values, photometric="minisblack", compression="zlib")
        os.utime(name, ns=(STAMP, STAMP))
    for name, (scan, angles, options) in RUNS[commit].items():
        dt.reconstruct_file(scan, f"{name}_whole.tif", angles, **options)
        Path(f"{name}_whole.json").rename(f"{name}_report.json")
        Path(f"{name}_whole.png").unlink()
        with contextlib.suppress(KeyboardInterrupt):
            slowly = {"slab_size": 2, "workers": 1, "progress": stop_after_two}
            dt.reconstruct_file(scan, f"{name}.tif", angles, **slowly | options)


if __name__ == "__main__":
    write(sys.argv[1])
