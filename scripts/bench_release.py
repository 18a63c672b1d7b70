"""Image quality beside an earlier commit's: `bench_release.py COMMIT`."""

import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from common import Case, table

from phantoms import psnr

ROOT = Path(__file__).parents[1]
SCANS = {512: [(120, 1e3), (120, 1e5), (400, 3e3), (400, 3e4), (400, 1e6)], 1024: [(720, 1e4), (720, 1e6)]}
OBJECTS = ["shepp_logan", "foam", "grains", "dense pores", "sparse pores"]
CASES = [Case(name, size, *scan) for size in SCANS for name in OBJECTS for scan in SCANS[size]]
_SOLVE = (
    "import pickle, sys, dgm_tomo as dt; data, angles, options = pickle.load(sys.stdin.buffer); "
    "pickle.dump([dt.reconstruct(data, angles, **each).volume for each in options], sys.stdout.buffer)"
)
PENALTIES = ["nonneg", "tv"]


def scores(case: Case, tree: Path) -> list[float]:
    options = [{"penalty": name, "center": (case.size - 1) / 2, "workers": 1} for name in PENALTIES]
    task, environment = (
        pickle.dumps((case.sinogram(), case.angles, options)),
        {**os.environ, "PYTHONPATH": ""},
    )
    images = subprocess.check_output([sys.executable, "-c", _SOLVE], input=task, cwd=tree, env=environment)
    return [psnr(image, case.truth) for image in pickle.loads(images)]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(2) as pool:
        old, archive = Path(folder), Path(folder) / "tree.tar"
        subprocess.run(["git", "archive", "-o", archive, sys.argv[1], "dgm_tomo"], cwd=ROOT, check=True)
        with tarfile.open(archive) as file:
            file.extractall(old, filter="data")
        gains = np.array(
            list(pool.map(lambda case: np.subtract(scores(case, ROOT), scores(case, old)), CASES))
        )
    worst = [CASES[k] for k in gains.argmin(axis=0)]
    table(
        "penalty | cases | mean gain, dB | least gain, dB | in the case",
        (
            [name, len(CASES), float(gain.mean()), float(gain.min()), f"{case.size}², {case}"]
            for name, gain, case in zip(PENALTIES, gains.T, worst, strict=True)
        ),
    )
