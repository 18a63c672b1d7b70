"""Which files a path, a folder or a glob stands for."""

import glob
import re
from collections import Counter
from pathlib import Path

import numpy as np
from natsort import natsorted

from ...errors import InputError, Notice

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
PNG_SUFFIXES = (".png",)
_NUMBER = re.compile(r"([-+]?)(\d+)(\.\d+)?", re.ASCII)
# In the names of each kind. Short words must stand alone.
FIELD_WORDS = {
    "flats": re.compile(
        r"flat|white|open[-_ ]?beam|(?<![a-z])(?:ob|ff|io|ref|bright)(?![a-z])", re.IGNORECASE
    ),
    "darks": re.compile(r"dark|(?<![a-z])(?:dc|df|di)(?![a-z])", re.IGNORECASE),
}
_NOT_DATA = re.compile("|".join(["thumb|preview", *(own.pattern for own in FIELD_WORDS.values())]), re.I)
_MOST_SNAPSHOTS = 10  # PNG files for each TIFF file, that can be pictures of the scan rather than the scan


def image_series(where: Path) -> tuple[list[Path], list[Path], list[Notice]]:
    """The images of a file, folder or glob in numeric order, the other entries, and a warning of any gaps."""
    if where.is_file():
        return [where], [], []
    entries = list(where.iterdir()) if where.is_dir() else [Path(name) for name in glob.glob(str(where))]
    entries = natsorted(entries, key=lambda path: str(path).lower())
    tiffs, pngs = (
        [path for path in entries if path.suffix.lower() in own and path.name[0] != "." and path.is_file()]
        for own in (TIFF_SUFFIXES, PNG_SUFFIXES)
    )
    if not (images := pngs if len(pngs) > _MOST_SNAPSHOTS * len(tiffs) else tiffs):
        cause = "holds no TIFF or PNG file" if entries or where.is_dir() else "does not exist"
        raise InputError(f"{where} {cause}: check the path")
    series = _largest_family(where, _without_asides(images))
    require_one_axis(where, _micro_manager_axes(series))
    series, counter = _sort_by_number(series)
    others, notices = natsorted(set(entries) - set(series)), []
    if missing := _missing_numbers(counter):
        text = f"the series in {where} lacks the numbers {_short_list(missing)}"
        notices.append(Notice("missing-files", text, "check that it is whole"))
    return series, others, notices


def stray_notices(where: Path, strays: list[Path]) -> list[Notice]:
    """A warning of those entries, if there are any."""
    names = _short_list([path.name for path in strays])
    return (
        [Notice("stray-files", f"left out of {where}, as not part of the series: {names}")] if strays else []
    )


def _without_asides(images: list[Path]) -> list[Path]:
    """Those not named as flats, darks or thumbnails are, by a word that is not in every name."""
    words = [set(_NOT_DATA.findall(path.stem.lower())) for path in images]
    shared = set.intersection(*words)
    return [path for path, own in zip(images, words, strict=True) if own == shared]


def family_of(path: Path) -> str:
    """A file's name with # for each number, which all files of a series share."""
    return re.sub(r"[-+]?\d+(\.\d+)?", "#", path.stem.lower())


def _largest_family(where: Path, images: list[Path]) -> list[Path]:
    """The files of the commonest family. An error unless it has at least twice as many as the next."""
    families = Counter(map(family_of, images)).most_common(2)
    if len(families) == 1:
        return images
    if not families or 2 * families[1][1] > families[0][1]:
        kinds = " and ".join(name for name, _ in families) or "flats and darks"
        raise InputError(f"{where} holds more than one series ({kinds}): name one with a glob in quotes")
    return [path for path in images if family_of(path) == families[0][0]]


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
