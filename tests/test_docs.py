"""The manual: its Python examples on the base case, its tutorial, its quoted warnings and its links."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest

import dgm_tomo as dt
import phantoms
from scripts.tutorial import write_scan
from tests.cases import ANGLES, FULL_TURN, N, error, needs_astra, scan_of, sinogram, stack, truth

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

pytestmark = pytest.mark.searches


def run(page, heading, **names):
    """The variables left by the examples from `heading` to the next one of its level."""
    text = (ROOT / page).read_text(encoding="utf-8")
    level = heading.split()[0]
    section = re.split(rf"^{level} (?=[A-Z]|scikit)", text.split(f"{heading}\n")[1], flags=re.MULTILINE)[0]
    names = {"dt": dt, "angles": ANGLES, "sinogram": sinogram(), "sinograms": stack(), **names}
    for code in re.findall(r"```python\n(.*?)```", section, re.DOTALL):
        exec(code, names)
    return names


def test_the_readme():
    assert error(run("README.md", "## Use")["result"].volume[0], truth()) < 0.1


def labels(lines):
    """The names with which the command's printed lines begin."""
    return [line[:17].rstrip() for line in lines.splitlines()]


def test_the_tutorial(command, tmp_path):
    write_scan(tmp_path, rows=32, views=90, columns=31)  # too narrow for pilots, which take seconds
    text = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8").replace("\\\n", "")
    survey, summary = map(labels, re.findall(r"```text\n(.*?)```", text, re.DOTALL))
    lines = re.findall(r"^dgm-tomo (.*)", text, re.MULTILINE)
    assert len(lines) == 4
    for line in lines:
        status, printed, complaints = command(line)
        assert status == 0
        assert "Warning" not in complaints
        assert labels(printed) == (survey if line.startswith("inspect") else survey + summary)
    assert all(f"`{label}`" in text for label in survey + summary)
    report = run("docs/tutorial.md", "## 6. Your own scan")["report"]
    assert report["center"] == pytest.approx(15.5, abs=0.2)


def test_quoted_warnings_are_those_of_the_code():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in (ROOT / "dgm_tomo").rglob("*.py"))
    constants = (node.value for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    messages = "\n".join(value for value in constants if isinstance(value, str))
    text = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
    tables = re.findall(r"^\| The warning says .*\n.*\n((?:\|.*\n)+)", text, re.MULTILINE)
    cells = [row.split("|")[1] for table in tables for row in table.splitlines()]
    quotes = [part.strip() for cell in cells for part in re.split("[;…]", cell)]
    assert quotes
    assert [quote for quote in quotes if quote not in messages] == []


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


def test_scripts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run("docs/scripts.md", "## From Python")["result"].voxel_size == 0.65
    assert (tmp_path / "volume.h5").exists()
    names = run("docs/pipelines.md", "## scikit-image", radon_image=sinogram(64).T, theta=np.degrees(ANGLES))
    assert names["image"].sum() == pytest.approx(truth().sum(), rel=0.02)
