"""Each option is declared once. The signatures, docstrings, flags and reference must agree with that."""

import inspect

import pytest

import dgm_tomo as dt
from dgm_tomo.options import DECLARED, FIELDS, FILE_DEFAULTS, Scope, help_of, names_in
from dgm_tomo.solver.stopping import DEFAULT_TAU
from scripts import reference
from tests.cases import ANGLES, sinogram


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return {
        p.name: p for p in parameters if p.default is not p.empty and p.name not in ("client", "progress")
    }


@pytest.mark.parametrize(
    ("function", "names", "own_defaults"),
    [(dt.reconstruct, names_in(Scope.SOLVING), {}), (dt.reconstruct_file, list(DECLARED), FILE_DEFAULTS)],
)
def test_each_option_is_a_typed_and_described_keyword_with_its_default(function, names, own_defaults):
    found, docstring = keywords(function), " ".join(function.__doc__.split())
    assert {name: p.default for name, p in found.items()} == {
        n: FIELDS[n].default for n in names
    } | own_defaults
    assert [name for name, p in found.items() if p.annotation is p.empty] == []
    assert [name for name in names if f"{name} {help_of(name)}" not in docstring] == []


def test_the_default_tau_is_the_one_that_calibrations_allow_for():
    assert FIELDS["tau"].default == DEFAULT_TAU


def test_an_unknown_keyword_is_an_input_error_with_a_hint():
    with pytest.raises(dt.InputError, match="did you mean center"):
        dt.reconstruct(sinogram(), ANGLES, centre=3)
    with pytest.raises(dt.InputError, match="unknown option 'flats'"):
        dt.reconstruct(sinogram(), ANGLES, flats=1)
    with pytest.raises(dt.InputError, match="did you mean flats"):
        dt.reconstruct_file("a.tif", "b.tif", flat=1)


def test_the_reference_is_up_to_date():
    remedy = "run scripts/reference.py"
    assert (reference.ROOT / "dgm_tomo/api.py").read_text(encoding="utf-8") == reference.api_source(), remedy
    assert (reference.ROOT / "docs/reference.md").read_text(encoding="utf-8") == reference.reference_page(), (
        remedy
    )
