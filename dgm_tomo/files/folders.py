"""Which files a path, a folder or a glob stands for."""

import glob
import re
from collections import Counter
from pathlib import Path

import numpy as np
from natsort import natsorted

from ..errors import InputError

TIFF_SUFFIXES = (".tif", ".tiff", ".btf", ".tf8")
_NOT_DATA = re.compile(r"flat|dark|white|thumb|preview", re.IGNORECASE)


def tiff_series(source: Path) -> tuple[list[Path], list[str]]:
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
    strays = [path.name for path in natsorted(set(entries) - set(series))]
    warnings = [f"left out of {source}, as not part of the series: {_listed(strays)}"] if strays else []
    if missing := _missing_numbers(series):
        warnings.append(
            f"the series in {source} lacks the numbers {_listed(missing)}: check that it is whole"
        )
    return series, warnings


def _is_aside(path: Path, tiffs: list[Path]) -> bool:
    """A flat or a thumbnail, unless the word is in every name."""
    words = _NOT_DATA.findall(path.name)
    return any(not all(word in other.name for other in tiffs) for word in words)


def _family(path: Path) -> str:
    return re.sub(r"-?\d+(\.\d+)?", "#", path.stem.lower())


def _largest_family(source: Path, tiffs: list[Path]) -> list[Path]:
    families = Counter(map(_family, tiffs)).most_common(2)
    if len(families) == 1:
        return tiffs
    if not families or 2 * families[1][1] > families[0][1]:
        kinds = " and ".join(name for name, _ in families) or "flats and darks"
        raise InputError(f"{source} holds more than one series ({kinds}): name one with a glob in quotes")
    return [path for path in tiffs if _family(path) == families[0][0]]


def _missing_numbers(series: list[Path]) -> list[str]:
    fields = zip(*(re.findall(r"\d+(?:\.\d+)?", path.stem) for path in series), strict=False)
    counter = next((field for field in fields if len(set(field)) > 1), ())
    if not counter or not all(number.isdigit() and len(number) < 10 for number in counter):
        return []
    numbers = np.unique([int(number) for number in counter])
    gaps = np.diff(numbers)
    step = int(np.gcd.reduce(gaps)) if len(gaps) > 3 else 1
    ends = zip(numbers[:-1][gaps > step] + step, numbers[1:][gaps > step] - step, strict=True)
    return [str(first) if first == last else f"{first} to {last}" for first, last in ends]


def _listed(names: list[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if len(names) > 10 else "")
