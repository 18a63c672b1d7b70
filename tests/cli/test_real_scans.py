"""Measured scans, from their files and angles alone."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy.ndimage import gaussian_filter

import dgm_tomo as dt
from tests.cases import error

FAN = "--geometry fan --source-distance 100 --detector-distance 200 --pixel-size 0.4"


@pytest.fixture
def run(command, scans):
    def run(line):
        status, _, err = command(
            f"reconstruct {line.replace('@', f'{scans.as_posix()}/')} -o v.tif --overwrite"
        )
        assert status == 0, err
        report, volume = json.loads(Path("v.json").read_text()), tifffile.imread("v.tif")
        assert {record["stop_reason"] for record in report["slices"]} <= {"discrepancy", "held-out"}
        assert volume.min() >= 0
        return volume, report

    return run


def backprojected(sinogram, angles, center):
    columns = sinogram.shape[1]
    padded = np.pad(sinogram, ((0, 0), (columns, columns)), "edge")
    filtered = np.fft.irfft(np.fft.rfft(padded) * np.fft.rfftfreq(3 * columns), 3 * columns)[
        :, columns:-columns
    ]
    return dt.projector(angles, columns, center=center).adjoint(filtered) * np.pi / len(angles)


@pytest.mark.searches
def test_tooth_looks_like_a_backprojection_with_less_noise(run, scans):
    volume, report = run("@tooth/sinograms.tif --angles 0:180 --center 295")
    assert report["warnings"] == []
    for image, sinogram in zip(volume, tifffile.imread(scans / "tooth/sinograms.tif"), strict=True):
        reference = backprojected(sinogram, np.arange(181) * np.pi / 181, 295)
        assert image.sum() == pytest.approx(sinogram.sum(axis=1).mean(), rel=0.05)
        middle, enamel = np.s_[150:490, 150:490], gaussian_filter(reference, 6) > 0.007
        assert error(gaussian_filter(image, 2)[middle], gaussian_filter(reference, 2)[middle]) < 0.06
        assert image[enamel].std() < 0.8 * reference[enamel].std()


@pytest.mark.parametrize(
    "raw",
    ["@tooth/tooth.h5", "@tooth/counts.tif --angles 0:180 --flats @tooth/flats.tif --darks @tooth/darks.tif"],
)
def test_raw_tooth_gives_the_same(run, raw):
    assert error(run(raw)[0], run("@tooth/sinograms.tif --angles @tooth/angles.txt")[0]) < 0.01


@pytest.mark.parametrize(
    ("line", "center", "within", "values"),
    [
        ("@tooth/sinograms.tif --angles 0:180", 295, 1, "line-integrals"),
        (
            "@pin/projections --angles @pin/angles.txt --flats @pin/flat_00001.tiff "
            "--darks @pin/dark_00001.tiff --slices 85:100",
            85.5,
            1,
            "intensities",
        ),
        ("@dendrite/sinogram.tif --angles @dendrite/angles.txt", 627.75, 1.5, "line-integrals"),
        ("@catalyst/sinograms.tif --angles @catalyst/angles.txt", 44.7, 1, "intensities"),
    ],
    ids=["tooth", "pin", "dendrite", "catalyst"],
)
@pytest.mark.searches
def test_parallel_scans(run, line, center, within, values):
    _, report = run(line)
    assert report["center"] == pytest.approx(center, abs=within)
    assert report["guesses"]["values"]["value"] == values
    true_ones = "values were not finite", "remain after their correction"
    assert all(any(words in warning for words in true_ones) for warning in report["warnings"])
    # The catalyst's views are some pixels out of line, and no other sample moved.
    assert any(made["name"] == "motion" for made in report["corrections"]) == ("catalyst" in line)
    # What that leaves in its few views would be sharpened into speckles.
    assert "catalyst" not in line or report["detector"]["blur"] == 0


@pytest.mark.searches
def test_stripes_are_corrected(run):
    _, report = run("@neutron-360/sinogram.tif --angles 0:360 --include-end")
    assert [made["name"] for made in report["corrections"]] == ["rings", "blur"]
    assert (report["center"], report["guesses"]["values"]["value"]) == (
        pytest.approx(245.5, abs=1),
        "intensities",
    )


def test_a_beamlines_nexus_file_is_read(command, scans):
    status, out, _ = command(f"inspect {(scans / 'diad-nexus/k11-18014.nxs').as_posix()}")
    assert (status, "22 x 3001 x 26" in out, "89.9951 to 269.995" in out) == (0, True, True)


@pytest.mark.searches
def test_gel_fan_fits_and_its_reverse_is_noticed(run):
    line = f"@gel-fan/sinograms.tif --angles @gel-fan/angles.txt {FAN} --slices 8:10"
    (_, right), (_, wrong) = run(line), run(f"{line} --reverse-angles")
    assert right["warnings"] == []
    assert "opposite direction" in wrong["warnings"][0]


def test_rock_cone_stops(run):
    distances = "--source-distance 4307.69 --detector-distance 12260.36 --pixel-size 0.25"
    volume, report = run(
        f"@rock-cone/sinograms.tif --angles @rock-cone/angles.txt --geometry cone {distances}"
    )
    assert volume.shape == (5, 400, 400)
    assert 2 < report["slices"][0]["iterations"] < 30


def test_a_quick_look_that_misses_the_air_gives_the_whole_runs_slices(run):
    line = (
        "@pin/projections --angles @pin/angles.txt --flats @pin/flat_00001.tiff --darks @pin/dark_00001.tiff"
    )
    np.testing.assert_array_equal(run(f"{line} --slices 60:62")[0], run(line)[0][60:62])


@pytest.mark.searches
def test_the_needle_comes_out_upright_with_flat_sharp_layers(run):
    volume, report = run("@needle/projections.tif --angles -90:90 --include-end")
    assert report["guesses"]["axis"]["value"] == "horizontal"
    assert [made["name"] for made in report["corrections"]] == ["tilt", "motion"]
    left, right = (volume[14:42, 29:35, part].mean(axis=(1, 2)) for part in (slice(27, 30), slice(34, 37)))
    assert np.corrcoef(left, right)[0, 1] > 0.7
    assert np.percentile(left, 15) < 0.8 * np.percentile(left, 85)


@pytest.mark.searches
def test_the_sound_molar_gets_no_motion_or_tilt(command, scans):
    cone = "--geometry cone --source-distance 200 --detector-distance 164 --pixel-size 0.7467"
    status, out, err = command(
        f"inspect {(scans / 'molar-cone/projections.tif').as_posix()} --angles 0:240 {cone}"
    )
    assert (status, "motion" in out + err, "tilt" in out + err) == (0, False, False)
