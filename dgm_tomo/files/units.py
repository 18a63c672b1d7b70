"""Units of length."""

# Each unit's names for ImageJ, OME-TIFF and OME-Zarr.
UNITS = {
    "m": ("m", "m", "meter"),
    "cm": ("cm", "cm", "centimeter"),
    "mm": ("mm", "mm", "millimeter"),
    "um": ("micron", "µm", "micrometer"),
    "nm": ("nm", "nm", "nanometer"),
}
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9}
_ANGSTROM = ("å", "angstrom", "ångström", "\\u00c5", "\\u212b")


def unit_named(name: str | None) -> str | None:
    """A key of UNITS, or None if the name is not known."""
    name = (name or "").strip().lower().replace("μ", "µ").replace("\\u00b5", "µ").replace("metre", "meter")
    return next((unit for unit, names in UNITS.items() if name.removesuffix("s") in (unit, *names)), None)


def known_length(value: float, name: str | None) -> tuple[float, str | None]:
    """With a key of UNITS, or None."""
    return (value / 10, "nm") if (name or "").strip().lower() in _ANGSTROM else (value, unit_named(name))


def converted(value: float, unit: str | None, wanted: str | None) -> float:
    """Unchanged unless both units are known."""
    if not (unit and wanted) or unit == wanted:
        return value
    return float(f"{value * METRES[unit] / METRES[wanted]:.14g}")


def in_fitting_unit(value: float, unit: str) -> tuple[float, str]:
    """The largest in which it is at least 1."""
    fitting = next((other for other in ("m", "mm", "um") if converted(value, unit, other) >= 1), "nm")
    return converted(value, unit, fitting), fitting
