"""What a cone adds to the search: the source's row, and the rows near it, which are fan-beam scans."""

import dataclasses

from ..prepare.center import telling_slices
from ..prepare.resampling import unbinned
from ..projectors.geometry import ConeBeam
from .evidence import Evidence
from .level import other_level

_NEEDS_A_FAN = "rings", "motion", "hardening"


def level_of(evidence: Evidence) -> tuple[float | None, list[str]]:
    """The row to use in place of the detector's middle one, if any, and warnings."""
    assert isinstance(evidence.geometry, ConeBeam)
    found, given = other_level(evidence), evidence.geometry.middle_row
    if found is None or given is None or not evidence.origin.level_is_given:
        return found, []
    found, given = (unbinned(row, evidence.origin.binning) for row in (found, given))
    return None, [f"the data put the source level with row {found:.1f}, not {given:g}: check --middle-row"]


def as_fans(evidence: Evidence, level: float | None) -> Evidence:
    beam, sampled = evidence.geometry, evidence.sampled
    assert isinstance(beam, ConeBeam)
    if level is not None:
        sampled = telling_slices(evidence.shape[0], dataclasses.replace(beam, middle_row=level))
    # The chosen back end is the cone's, and may not run a fan. Pilots have their own.
    settings = dataclasses.replace(evidence.settings, backend="fourier")
    return evidence.changed(geometry=beam._fan, sampled=sampled, settings=settings)


def not_sought(fans: Evidence) -> list[str]:
    """For rows near the source's level that allow no pilot."""
    names = [name for name in _NEEDS_A_FAN if name in fans.settings.corrections.wanted]
    if not names or not fans.pilots or fans.contrast > 0:
        return []
    return [
        f"the rows level with the source show no object, so {' and '.join(names)} could not be looked for: "
        "look at the image, and give --remove-stripes if it has rings"
    ]
