"""Each measured scan binned, cropped, thinned and with its rows reversed: the findings must agree."""

from collections.abc import Iterator

from common import SCANS, in_parallel
from findings import REFUSED
from measured_scans import ALIGNMENT, MEASURED, VARIANTS, run

from . import Line, count, target


def causes_by_variant(name: str) -> dict[str | None, set[str]]:
    """What is corrected or named in the scan as stored (None), and in each variant."""
    runs = {variant: run(name, variant=variant)[1] for variant in (None, *VARIANTS)}
    return {variant: found.causes | (found.codes & {REFUSED}) for variant, found in runs.items()}


@target
def variants() -> Iterator[Line]:
    if SCANS is None:
        return
    false = {}
    for name, causes in zip(MEASURED, in_parallel(causes_by_variant, MEASURED), strict=True):
        stored, changes = causes[None], {}
        for variant in VARIANTS:
            own = causes[variant]
            changes[variant] = {f"+{cause}" for cause in own - stored} | {
                f"−{cause}" for cause in stored - own
            }
            false[f"{name}, {variant}"] = (own & ALIGNMENT) - MEASURED[name].misaligned
        yield count(f"{name}: variants with other findings", changes, at_most=0)
    yield count("Variants with a false tilt or motion", false, at_most=0)
