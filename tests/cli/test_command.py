import json
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import tifffile

import dgm_tomo as dt
from tests.cases import ANGLES, error, needs_no_gpu, stack, write


def everything():
    return {path: path.read_bytes() if path.is_file() else None for path in Path().rglob("*")}


def test_a_stack_in_and_a_volume_report_and_picture_out(command):
    write("scan.tif", stack())
    status, out, err = command(
        "reconstruct scan.tif -o volume.tif --angles 0:180 --pixel-size 0.5 --penalty tv"
    )
    assert (status, "3/3" in err, "Warning" in err) == (0, True, False)
    assert "discrepancy (3)" in out
    expected = dt.reconstruct(stack(), dt.ParallelBeam(ANGLES, 0.5), penalty="tv")
    assert error(tifffile.imread("volume.tif"), expected.volume) < 1e-4
    report = json.loads(Path("volume.json").read_text())
    assert (report["format_version"], report["version"], report["center"]) == (1, dt.__version__, 63.5)
    assert (report["settings"]["penalty"], report["warnings"]) == ("tv", [])
    assert report["slices"][2]["noise_level"] == pytest.approx(expected.slices[2].noise_level, rel=1e-3)
    assert Path("volume.png").read_bytes().startswith(b"\x89PNG")
    for name, guess in report["guesses"].items():
        assert name.replace("_", " ") in out
        assert guess["override"].replace("[no-]", "") in command("reconstruct --help")[1]


def test_bounds_a_mask_and_weights_come_from_flags(command):
    write("scan.tif", stack()[0])
    write("mask.tif", mask := np.uint8(np.hypot(*(np.indices((128, 128)) - 63.5)) < 60))
    write("weights.tif", weights := np.float32(np.exp(-stack()[0])))
    flags = "--support mask.tif --weights weights.tif --lower -inf --upper 0.04"
    assert command(f"reconstruct scan.tif -o v.tif --angles 0:180 {flags}")[0] == 0
    expected = dt.reconstruct(stack()[0], ANGLES, support=mask, weights=weights, lower=None, upper=0.04)
    assert error(tifffile.imread("v.tif"), expected.volume) < 1e-4


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("absent.tif -o new.tif --angles 0:180", "does not exist"),
        ("few.txt -o new.tif --angles 0:180", "cannot be read"),
        ("nan.tif -o new.tif --angles 0:180", "no finite value"),
        ("scan.tif -o new.tif", "--angles"),
        ("scan.tif -o new.tif --angles 180", "START:STOP"),
        ("scan.tif -o new.tif --angles few.txt", "170 angles.*180"),
        ("scan.tif -o new.tif --angles 0:180 --tau 0.5", "tau"),
        ("scan.tif -o new.tif --angles 0:180 --center left", "--center"),
        ("scan.tif -o new.tif --angles 0:180 --slices 2:9", "0:3"),
        ("scan.tif -o new.tif --angles 0:180 --size 99999", "size"),
        ("scan.tif -o new.tif --angles 0:180 --geometry fan", "--source-distance"),
        ("scan.tif -o new.tif --angles 0:180 --source-distance 500", "--geometry"),
        ("scan.tif -o new.tif --angles 0:180 --flats small.tif", "flats have shape"),
        ("scan.tif -o new.tif --angles 0:180 --max-memory lots", "4G"),
        ("scan.tif -o new.tif --angles 0:180 --colour", "No such option"),
        pytest.param(
            "scan.tif -o new.tif --angles 0:180 --backend astra-cuda", "GPU|ASTRA", marks=needs_no_gpu
        ),
        ("scan.tif -o old.tif --angles 0:180", "--overwrite"),
        ("scan.tif -o old.tif --angles 0:180 --resume", "--overwrite"),
        ("scan.tif -o scan.tif --angles 0:180 --overwrite", "input"),
        ("scan.tif -o nan.tif --angles 0:180 --overwrite --support nan.tif", "input|shape"),
        ("scan.tif -o thesis --angles 0:180 --overwrite", "not a reconstruction"),
        ("scan.tif -o few.txt/new.tif --angles 0:180", "cannot write"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(command, line, cause):
    write("scan.tif", stack())
    write("nan.tif", np.full((180, 128), np.nan, np.float32))
    write("small.tif", np.ones((4, 9), np.uint16))
    np.savetxt("few.txt", np.arange(170))
    Path("old.tif").write_text("old")
    Path("thesis/chapter").mkdir(parents=True)
    before = everything()
    status, out, err = command(f"reconstruct {line}")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert re.search(cause, err)
    assert everything() == before


def test_inspect_shows_the_guesses_and_writes_nothing(command):
    write("scan.tif", np.exp(-stack(center=70.0)).swapaxes(0, 1))
    before = everything()
    status, out, _ = command("inspect scan.tif --angles 0:180")
    assert status == 0
    assert re.search(r"layout +projections.*values +intensities.*center +(69\.9|70\.0)", out, re.DOTALL)
    assert everything() == before


def test_the_demo_beats_filtered_backprojection(command):
    status, out, _ = command("demo")
    fbp, ours = map(float, re.findall(r"([\d.]+) dB", out))
    assert (status, ours > fbp + 1) == (0, True)
    assert Path("dgm-tomo-demo/comparison.png").stat().st_size > 10_000


def test_check_passes_and_can_fail(command, monkeypatch):
    from dgm_tomo.cli import check
    from dgm_tomo.projectors.fourier import FourierFan

    status, out, _ = command("check")
    assert (status, "FAILED" in out) == (0, False)
    real = FourierFan._forward
    monkeypatch.setattr(check, "GEOMETRIES", {"fan": check.GEOMETRIES["fan"]})
    monkeypatch.setattr(FourierFan, "_forward", lambda self, image: real(self, image[::-1]))
    status, out, _ = command("check")
    assert (status, out.count("FAILED")) == (1, 1)


def test_help_and_the_adapters_import_nothing_heavy():
    def imported(code):
        script = f"{code}; import sys; print(*sys.modules)"
        return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())

    assert "numpy" not in imported("from dgm_tomo.cli.main import main; main(['--help'])")
    assert not {"astra", "algotom", "tomopy"} & imported("import dgm_tomo.plugins")
