"""Which files a path, a folder or a glob stands for."""

import glob
import re
from collections import Counter
from pathlib import Path

import numpy as np
from natsort import natsorted

from ...errors import InputError, Notice

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
_NUMBER = re.compile(r"([-+]?)(\d+)(\.\d+)?", re.ASCII)
_NOT_DATA = re.compile(r"flat|dark|white|thumb|preview", re.IGNORECASE)


def tiff_series(source: Path) -> tuple[list[Path], list[Notice]]:
    """The files of a stack in numeric order, and warnings about strays and gaps."""
    if source.is_file():
        return [source], []
    entries = list(source.iterdir()) if source.is_dir() else [Path(name) for name in glob.glob(str(source))]
    entries = natsorted(entries, key=lambda path: str(path).lower())
    tiffs = [p for p in entries if p.suffix.lower() in TIFF_SUFFIXES and p.name[0] != "." and p.is_file()]
    if not tiffs:
        cause = "holds no TIFF file" if entries or source.is_dir() else "does not exist"
        raise InputError(f"{source} {cause}: check the path")
    series = _largest_family(source, [p for p in tiffs if not _is_aside(p, tiffs)])
    require_one_axis(source, _micro_manager_axes(series))
    series, counter = _in_order(series)
    strays = [path.name for path in natsorted(set(entries) - set(series))]
    notices = (
        [Notice("stray-files", f"left out of {source}, as not part of the series: {_listed(strays)}")]
        if strays
        else []
    )
    if missing := _missing_numbers(counter):
        notices.append(
            Notice(
                "missing-files",
                f"the series in {source} lacks the numbers {_listed(missing)}",
                "check that it is whole",
            )
        )
    return series, notices


def _is_aside(path: Path, tiffs: list[Path]) -> bool:
    """A flat or a thumbnail, unless the word is in every name."""
    words = _NOT_DATA.findall(path.name)
    return any(not all(word in other.name for other in tiffs) for word in words)


def _family(path: Path) -> str:
    return re.sub(r"[-+]?\d+(\.\d+)?", "#", path.stem.lower())


def _largest_family(source: Path, tiffs: list[Path]) -> list[Path]:
    families = Counter(map(_family, tiffs)).most_common(2)
    if len(families) == 1:
        return tiffs
    if not families or 2 * families[1][1] > families[0][1]:
        kinds = " and ".join(name for name, _ in families) or "flats and darks"
        raise InputError(f"{source} holds more than one series ({kinds}): name one with a glob in quotes")
    return [path for path in tiffs if _family(path) == families[0][0]]


def angles_in_names(series: list[Path]) -> np.ndarray | None:
    """The numbers by which they are sorted, unless those could be a plain count."""
    numbers = _in_order(series)[1]
    return None if all(map(str.isdigit, numbers)) else np.array(numbers, float)


def _micro_manager_axes(series: list[Path]) -> dict[str, int]:
    """It names a file for each frame, as in img_channel000_position000_time000000007_z000."""
    places = [dict(re.findall(r"_(channel|position|time|z)(\d+)", path.stem)) for path in series]
    is_its = all(len(place) == 4 for place in places)
    return {axis: len({place[axis] for place in places}) for axis in places[0]} if is_its else {}


def _in_order(series: list[Path]) -> tuple[list[Path], list[str]]:
    """By the first number that changes from name to name, which is also returned.

    A dash that all names have is a hyphen, and so is a point after a part that they all share.
    """
    names = [path.stem for path in series]
    for field in zip(*(list(_NUMBER.finditer(name)) for name in names), strict=False):
        if len({match[0] for match in field}) == 1:
            continue
        has_signs = len({match[1] for match in field}) > 1
        has_signs |= all(match.string[: match.start()][-1:] in ("_", " ", "-", "=") for match in field)
        numbers = [(match[1] if has_signs else "") + match[2] + (match[3] or "") for match in field]
        values = list(map(float, numbers))
        is_decimal = len({(match[1], match[2]) for match in field}) > 1 or not any(
            match[3] for match in field
        )
        is_one_folder = len({path.parent for path in series}) == 1
        if is_decimal and is_one_folder and len(set(values)) == len(set(numbers)):
            series = [series[k] for k in np.argsort(values, kind="stable")]
        return series, numbers
    return series, []


def _missing_numbers(counter: list[str]) -> list[str]:
    if not counter or not all(number.lstrip("-+").isdigit() and len(number) < 10 for number in counter):
        return []
    numbers = np.unique([int(number) for number in counter])
    gaps = np.diff(numbers)
    step = int(np.gcd.reduce(gaps)) if len(gaps) > 3 else 1
    ends = zip(numbers[:-1][gaps > step] + step, numbers[1:][gaps > step] - step, strict=True)
    return [str(first) if first == last else f"{first} to {last}" for first, last in ends]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")


def require_one_axis(path: Path, lengths: dict[str, int]) -> None:
    if len(long := [f"{length} along {axis}" for axis, length in lengths.items() if length > 1]) > 1:
        raise InputError(
            f"{path} has more than three axes, with {' and '.join(long)}: "
            "save each time point or channel as its own stack"
        )
