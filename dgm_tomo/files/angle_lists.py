"""Lists of angles as people save them."""

import re
import unicodedata
from collections import Counter
from pathlib import Path

import numpy as np

from ..errors import MAX_VIEWS, InputError
from .instruments.tilt_series import fei_angles, mdoc_angles
from .readers.npy import NpyFrames
from .text import text_of

_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE | re.ASCII)
# What a spreadsheet writes after a #, in English and German, or in a cell that is too narrow.
_CELL_ERRORS = r"n/a|nv\b|div/|name\?|(?:num|value|ref|null|spill|calc|wert|zahl|bezug)(?:!|$)|#{3,}$"
_NO_VALUE = re.compile(rf"#({_CELL_ERRORS})\S*|err:\d+|n/?a|null|none", re.IGNORECASE)
_COMMENT = re.compile(rf"(?<!#)#(?!{_CELL_ERRORS})|//|%|(?<!\w)!|(?<=\d)(?<!/0)!", re.IGNORECASE)
_UNIT = re.compile(r"(?<![a-z])(deg(rees?)?|rad(ians?)?)(?![a-z])|°", re.IGNORECASE)
_UNIT_AFTER_NUMBER = re.compile(rf"(?<=[\d.]) ?({_UNIT.pattern})", re.IGNORECASE)
_ANGLE_TITLE = re.compile(r"(?<!me)ang|theta|tilt|rot|omega|deg|rad|°", re.IGNORECASE)
_TIDY = str.maketrans({"º": "°"} | dict.fromkeys("\"'[]"))
_NUMBERED = re.compile(r"^ *(\d+) *:(?=\s|[-+]?\d+[.,]\d+\s*$)", re.MULTILINE)  # as in Nikon's .ang
_MINUTES = re.compile(r"""(\d+)[°º] ?(\d+(?:\.\d+)?)['′’](?: ?(\d+(?:\.\d+)?)(?:""?|″|”|''))?""")
_FILE_NAME = re.compile(r".*\.[a-z]\w{1,4}", re.IGNORECASE)
_IN_DEGREES = (".rawtlt", ".tlt", ".pcp", "_ctdata.txt")

_MOST_PREAMBLE = 100  # lines that are searched for the columns' titles

_Line = tuple[int, list[str]]  # line number and fields


def read_angles(path: Path) -> tuple[np.ndarray, str | None]:
    """The angles in a text file, and their unit ("deg" or "rad") if the file or its kind tells it."""
    if path.suffix.lower() == ".npy":
        frames = NpyFrames(path)
        if sorted(frames.shape)[1] > 1:
            raise InputError(f"{path} has the shape {frames.shape[1:]}: save one angle for each view")
        return frames.read(range(frames.shape[0]), range(frames.shape[1])).ravel().astype(float), None
    text = text_of(path)
    if (recorded := mdoc_angles(path, text)) is not None:
        return recorded, "deg"
    if (recorded := fei_angles(path, text)) is not None:
        return recorded, "deg"
    text = unicodedata.normalize(
        "NFKC", _MINUTES.sub(_in_degrees, _without_python(path, text)).translate(_TIDY)
    )
    text = _NUMBERED.sub(r"\1\t", text)
    lines = [_UNIT_AFTER_NUMBER.sub("", _COMMENT.split(line, 1)[0]).strip() for line in text.splitlines()]
    if sum(map(bool, lines)) > MAX_VIEWS + 100:
        raise InputError(f"{path} has more than {MAX_VIEWS} angles, which is the limit: check the file")
    decimal_commas = _has_decimal_commas(path, lines)
    rows = [
        (number, fields) for number, line in enumerate(lines, 1) if (fields := _fields(line, decimal_commas))
    ]
    header, columns = _table(path, rows)
    column = _angle_column(path, header, columns)
    unit = _named_unit(header[column] if header else "") or _named_unit(text)
    return columns[column], unit or ("deg" if path.name.lower().endswith(_IN_DEGREES) else None)


def _without_python(path: Path, text: str) -> str:
    """The text without what NumPy and pandas put around their numbers."""
    text = re.sub(r"(?:np|numpy)\.(?:float|u?int)\d*\(([^()]*)\)", r"\1", text)
    if printed := re.fullmatch(r"\s*(?:array\()?\[([^][]*)\](?:,[^][]*)?\)?\s*", text):
        if "..." in printed[1]:
            raise InputError(
                f"{path} is an array that NumPy cut short with '...': save it with numpy.savetxt"
            )
        return "\n".join(printed[1].replace(",", " ").split())
    # pandas gives its index no title, and a series without a name the title 0.
    text = re.sub(r"\A([,;\t])0 *$", r"\1angle", text, flags=re.MULTILINE)
    return re.sub(r'\A(?:"")?(?=[,;]"?[^\W\d])', "index", text)


def _in_degrees(match: re.Match) -> str:
    """Degrees, minutes and seconds as a decimal number."""
    return f"{sum(float(part or 0) / 60**k for k, part in enumerate(match.groups()))!r}°"


def _has_decimal_commas(path: Path, lines: list[str]) -> bool:
    """Whether the commas are decimal ones, and not separators. An error if they could be either."""
    data = [line.strip(",") for line in lines if re.fullmatch(r"[-+\d\s.,;|eE]*\d[\s,;|]*", line)]
    text = "\n".join(data)
    if "." in text or re.search(r",[-+\s]|,\d+,", text):
        return False
    pairs = [line.split(",") for line in data]
    if not all(
        len(pair) == 2 and re.fullmatch(r"\d+,\d+", line) for pair, line in zip(pairs, data, strict=True)
    ):
        return bool(text) or any(";" in line or "\t" in line for line in lines)
    # "3,5" could also be row 3 with the angle 5.
    if len(pairs) < 2 or not _counts_rows(np.array([float(whole) for whole, _ in pairs])):
        return bool(text) or any(";" in line or "\t" in line for line in lines)
    tails = [tail for _, tail in pairs]
    if len(set(tails)) == 1 or any(len(tail) > 1 and tail[0] == "0" for tail in tails):
        return True
    steps = np.diff([float(tail) for tail in tails])
    if (
        np.all(steps > 0)
        or np.all(steps < 0)
        or any(re.fullmatch(r"[^\d,]*,[^\d,]+", line) for line in lines)
    ):
        return False
    raise InputError(
        f"{path} could hold decimal commas or an index column: write the angles with decimal points"
    )


def _fields(line: str, decimal_commas: bool) -> list[str]:
    """A line's fields, with decimal points."""
    line = line.replace(",", "." if decimal_commas else ";")
    separator = r"\s*[;|]\s*|\s*\t\s*" if re.search(r"[;|\t]", line) else r"\s+"
    return [field for field in re.split(separator, line) if field]


def _table(path: Path, rows: list[_Line]) -> tuple[list[str], dict[int, np.ndarray]]:
    """The column titles, if any, and the columns that hold numbers."""
    patterns = [tuple(bool(_NUMBER.fullmatch(field)) for field in fields) for _, fields in rows]
    votes = Counter(pattern for pattern in patterns if any(pattern))
    if not votes:
        raise InputError(f"{path} holds no angles: give a text file with one number on each line")
    usual = max(votes, key=lambda pattern: votes[pattern] * sum(pattern))
    start = next(k for k, pattern in enumerate(patterns) if pattern == usual or all(pattern))
    # An instrument's own settings may stand above the titles, in rows of numbers.
    titles = (k for k in range(start, min(len(rows) - 1, _MOST_PREAMBLE)) if _titles_angles(rows[k][1]))
    start = next((k + 1 for k in titles if _is_preamble(rows[start:k], rows[k + 1][1])), start)
    while start and _is_damaged(rows[start - 1][1], usual):
        start -= 1
    for (number, fields), pattern in zip(rows[start:], patterns[start:], strict=True):
        values = [float(field) for field, is_number in zip(fields, pattern, strict=True) if is_number]
        if pattern != usual or not np.isfinite(values).all():
            raise InputError(
                f"line {number} of {path} is not an angle like the rest: {' '.join(fields)[:40]!a}"
            )
    places = np.flatnonzero(usual)
    table = np.array([[float(fields[k]) for k in places] for _, fields in rows[start:]])
    if len(table) == 1:
        return [], {0: table[0]}
    above = rows[start - 1][1] if start else []
    has_titles = len(above) == len(usual) and any(map(_is_angle_title, above))
    if start > 1 and not has_titles and _titles_angles(rows[start - 2][1]):
        above = rows[start - 2][1]  # a row of units stands between
    if len(usual) == 1 and above and above[0].lower().startswith("index") and _counts_rows(table[:, 0]):
        raise InputError(f"{path} has an index column but no angles: add them as a second column")
    header, columns = (
        above if len(above) == len(usual) else [],
        dict(zip(map(int, places), table.T, strict=True)),
    )
    _require_angles_are_numbers(path, header, rows[start][1], columns)
    return header, columns


def _require_angles_are_numbers(
    path: Path, header: list[str], first: list[str], columns: dict[int, np.ndarray]
) -> None:
    """Refuse a table whose angles seem to be in a column of text, so that no index is taken for them."""
    titled = [k for k, title in enumerate(header) if _is_angle_title(title)]
    if columns.keys() & titled:
        return
    suspects = [k for k in titled if not _FILE_NAME.fullmatch(first[k])]
    if not suspects and all(_counts_rows(column) or not np.ptp(column) for column in columns.values()):
        after_the_index = range(min(columns), len(first))
        suspects = [k for k in after_the_index if k not in columns and re.search(r"\d", first[k])]
        suspects = [k for k in suspects if not _FILE_NAME.fullmatch(first[k])]
    for k in suspects:
        name = ascii(header[k][:40]) if header else f"number {k + 1}"
        raise InputError(
            f"the column {name} of {path} holds no plain numbers, but {first[k][:40]!a}: write the angles as "
            "decimal numbers"
        )


def _is_angle_title(title: str) -> bool:
    return bool(_ANGLE_TITLE.search(title)) and "index" not in title.lower()


def _titles_angles(fields: list[str]) -> bool:
    """Whether a line is a row of titles, one of which names the angles."""
    is_text = not any(_NUMBER.fullmatch(field) or _NO_VALUE.fullmatch(field) for field in fields)
    return is_text and len(fields) > 1 and any(map(_ANGLE_TITLE.search, fields))


def _is_preamble(above: list[_Line], first: list[str]) -> bool:
    """Whether the lines above the titles are settings, and not the start of a list whose titles repeat."""
    return len(above) == 1 or (len(above) <= 3 and first[0] in ("0", "1"))


def _is_damaged(fields: list[str], usual: tuple[bool, ...]) -> bool:
    """Whether a line above the data is a row that has lost its value, and not a title."""
    has_error = any(map(_NO_VALUE.fullmatch, fields))
    return has_error or (len(fields) == len(usual) and bool(_NUMBER.fullmatch(fields[0])))


def _counts_rows(column: np.ndarray) -> bool:
    """Whether a column is an index, which counts up from 0 or 1."""
    return column[0] in (0, 1) and bool(np.all(np.diff(column) == 1))


def _angle_column(path: Path, header: list[str], columns: dict[int, np.ndarray]) -> int:
    """The column of the angles: by its title, or as the only one that is neither constant nor an index."""
    titled = [k for k in columns if header and _is_angle_title(header[k])]
    candidates = titled or list(columns)
    candidates = [k for k in candidates if np.ptp(columns[k])] or candidates[:1]
    candidates = [k for k in candidates if not _counts_rows(columns[k])] or [
        min(candidates[::-1], key=lambda k: columns[k][0])
    ]
    if len(candidates) > 1:
        raise InputError(f"{path} has {len(candidates)} columns that could be the angles: title one 'angle'")
    return candidates[0]


def _named_unit(text: str) -> str | None:
    """The angle unit that a text names, if it names just one."""
    units = {"rad" if match.group().lower().startswith("rad") else "deg" for match in _UNIT.finditer(text)}
    return units.pop() if len(units) == 1 else None
