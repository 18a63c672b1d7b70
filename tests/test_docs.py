"""The manual's Python examples, run on the base case."""

import re
from pathlib import Path

import numpy as np
import pytest

import dgm_tomo as dt
import phantoms
from tests.cases import ANGLES, FULL_TURN, N, error, needs_astra, scan_of, sinogram, stack, truth

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def run(page, heading, **names):
    """The variables left by the examples from `heading` to the next one of its level."""
    text = (ROOT / page).read_text(encoding="utf-8")
    level = heading.split()[0]
    section = re.split(rf"^{level} (?=[A-Z])", text.split(f"{heading}\n")[1], flags=re.MULTILINE)[0]
    names = {"dt": dt, "angles": ANGLES, "sinogram": sinogram(), "sinograms": stack(), **names}
    for code in re.findall(r"```python\n(.*?)```", section, re.DOTALL):
        exec(code, names)
    return names


def test_the_readme():
    assert error(run("README.md", "## Use")["result"].volume[0], truth()) < 0.1


@needs_astra
def test_astra():
    names = run("docs/pipelines.md", "## ASTRA", sinogram=sinogram().copy())
    assert names["result"].stop_reason == "discrepancy"
    assert error(names["image"], truth()) < 0.1


def test_tomopy():
    pytest.importorskip("tomopy")
    names = run("docs/pipelines.md", "## TomoPy", projections=stack().swapaxes(0, 1).copy())
    assert error(names["volume"][0], truth()) < 0.1


def test_algotom():
    names = run("docs/pipelines.md", "## Algotom", transmission=np.exp(-sinogram()), center=63.5)
    assert error(names["image"], truth()) < 0.1


def test_scipy():
    assert error(run("docs/pipelines.md", "## SciPy, PyLops and ODL")["image"], truth()) < 0.2


def test_dask():
    assert error(run("docs/pipelines.md", "## Arrays")["volume"][0], truth()) < 0.1


def test_preparation():
    fields = {"flats": np.full((3, 2, N), 1100), "darks": np.full((3, 2, N), 100)}
    names = run(
        "docs/files.md", "## The same steps on arrays", counts=100 + 1000 * np.exp(-stack()), **fields
    )
    assert error(names["volume"][0], truth()) < 0.15


def test_corrections(capsys):
    data = stack() + np.random.default_rng(0).normal(0, 0.04, N).astype(np.float32)
    run("docs/corrections.md", "# Faults of the scan", sinograms=data)
    assert capsys.readouterr().out.startswith("rings ")


def test_penalties():
    names = run("docs/penalties.md", "# Penalties and other operators", mask=truth() > 0)
    assert error(names["volume"][0], truth()) < 0.1
    assert error(names["solution"].x, np.linspace(0, 1, 40)) < 0.1


def test_fan_beam():
    voxel = 0.2 * 410 / (410 + 143)
    data = scan_of(phantoms.asymmetric(N), FULL_TURN, source=410 / voxel)
    names = run("docs/geometries.md", "# Fan beam, cone beam and GPUs", sinograms=data, angles=FULL_TURN)
    assert error(names["volume"] * voxel, truth()) < 0.1


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
