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


def tiff_series(where: Path) -> tuple[list[Path], list[Notice]]:
    """The TIFF files in a file, folder or glob, in numeric order, and warnings about strays and gaps."""
    if where.is_file():
        return [where], []
    entries = list(where.iterdir()) if where.is_dir() else [Path(name) for name in glob.glob(str(where))]
    entries = natsorted(entries, key=lambda path: str(path).lower())
    tiffs = [p for p in entries if p.suffix.lower() in TIFF_SUFFIXES and p.name[0] != "." and p.is_file()]
    if not tiffs:
        cause = "holds no TIFF file" if entries or where.is_dir() else "does not exist"
        raise InputError(f"{where} {cause}: check the path")
    series = _largest_family(where, [p for p in tiffs if not _is_aside(p, tiffs)])
    require_one_axis(where, _micro_manager_axes(series))
    series, counter = _sort_by_number(series)
    strays = [path.name for path in natsorted(set(entries) - set(series))]
    notices = (
        [Notice("stray-files", f"left out of {where}, as not part of the series: {_short_list(strays)}")]
        if strays
        else []
    )
    if missing := _missing_numbers(counter):
        notices.append(
            Notice(
                "missing-files",
                f"the series in {where} lacks the numbers {_short_list(missing)}",
                "check that it is whole",
            )
        )
    return series, notices


def _is_aside(path: Path, tiffs: list[Path]) -> bool:
    """Whether the name is that of a flat, a dark or a thumbnail, by a word that is not in every name."""
    words = _NOT_DATA.findall(path.name)
    return any(not all(word in other.name for other in tiffs) for word in words)


def _family(path: Path) -> str:
    """A file's name with # for each number, which all files of a series share."""
    return re.sub(r"[-+]?\d+(\.\d+)?", "#", path.stem.lower())


def _largest_family(where: Path, tiffs: list[Path]) -> list[Path]:
    """The files of the commonest family. An error unless it has at least twice as many as the next."""
    families = Counter(map(_family, tiffs)).most_common(2)
    if len(families) == 1:
        return tiffs
    if not families or 2 * families[1][1] > families[0][1]:
        kinds = " and ".join(name for name, _ in families) or "flats and darks"
        raise InputError(f"{where} holds more than one series ({kinds}): name one with a glob in quotes")
    return [path for path in tiffs if _family(path) == families[0][0]]


def angles_in_names(series: list[Path]) -> np.ndarray | None:
    """The numbers by which the files are sorted, or None if those could be a plain count."""
    numbers = _sort_by_number(series)[1]
    return None if all(map(str.isdigit, numbers)) else np.array(numbers, float)


def _micro_manager_axes(series: list[Path]) -> dict[str, int]:
    """The length of each axis, if the names are Micro-Manager's.

    It names a file for each frame, as in img_channel000_position000_time000000007_z000.
    """
    places = [dict(re.findall(r"_(channel|position|time|z)(\d+)", path.stem)) for path in series]
    is_its = all(len(place) == 4 for place in places)
    return {axis: len({place[axis] for place in places}) for axis in places[0]} if is_its else {}


def _sort_by_number(series: list[Path]) -> tuple[list[Path], list[str]]:
    """The files sorted by the first number that changes from name to name, and those numbers as given.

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
    """The gaps in the files' numbering, in words."""
    if not counter or not all(number.lstrip("-+").isdigit() and len(number) < 10 for number in counter):
        return []
    numbers = np.unique([int(number) for number in counter])
    gaps = np.diff(numbers)
    step = int(np.gcd.reduce(gaps)) if len(gaps) > 3 else 1
    ends = zip(numbers[:-1][gaps > step] + step, numbers[1:][gaps > step] - step, strict=True)
    return [str(first) if first == last else f"{first} to {last}" for first, last in ends]


def _short_list(names: list[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")


def require_one_axis(path: Path, lengths: dict[str, int]) -> None:
    """Refuse a stack whose pages run along more than one axis, such as time and channel."""
    if len(long := [f"{length} along {axis}" for axis, length in lengths.items() if length > 1]) > 1:
        raise InputError(
            f"{path} has more than three axes, with {' and '.join(long)}: "
            "save each time point or channel as its own stack"
        )
