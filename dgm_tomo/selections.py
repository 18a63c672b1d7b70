"""Parts of a scan or a volume as the user writes them: slices, views and a region.

Python's spellings become the command's text, which is what the report holds.
"""

import operator
import re
from typing import Any

from .errors import InputError

_SPAN = re.compile(r"\s*(-?\d+)?\s*:\s*(-?\d+)?\s*(?::\s*(\d+)?\s*)?")
_EXAMPLES = {
    "slices": "A:B, which leaves B out, such as 10:12",
    "views": "A:B or A:B:STEP, which leaves B out, such as 0:900:2",
    "skip_views": "numbers and ranges that leave their end out, such as 3,40:43",
    "region": "TOP:BOTTOM,LEFT:RIGHT, which leaves BOTTOM and RIGHT out, such as 100:300,0:200",
}
NAMES = tuple(_EXAMPLES)


def as_text(name: str, given: Any) -> str | None:
    """The option `name` as it would be typed. An error if it is not of that option's form."""
    if given is None:
        return None
    try:
        if isinstance(given, str):
            parts = given.split(",")
        elif name in ("slices", "views") or isinstance(given, slice) or not hasattr(given, "__iter__"):
            parts = [_part_as_text(given)]
        else:
            parts = list(map(_part_as_text, given))
    except (TypeError, ValueError):
        parts = [""]
    if name == "skip_views":
        is_sound = all(_span(part) or re.fullmatch(r"\s*-?\d+\s*", part) for part in parts)
    else:
        steps = [span and (name == "views" or span.step in (None, 1)) for span in map(_span, parts)]
        is_sound = all(steps) and len(parts) == (2 if name == "region" else 1)
    if not is_sound:
        raise InputError(f"{_flag(name)} takes {_EXAMPLES[name]}; got {given!r}")
    return ",".join(parts) or None


def _part_as_text(given: Any) -> str:
    if isinstance(given, str):
        return given
    if isinstance(given, tuple | list) and len(given) > 1:
        given = slice(*given)
    if not isinstance(given, slice | range):
        if str(given) in ("True", "False"):  # a mask is no list of numbers
            raise TypeError
        return str(operator.index(given))
    ends = (given.start, given.stop) + (() if given.step in (None, 1) else (given.step,))
    return ":".join("" if end is None else str(operator.index(end)) for end in ends)


def _span(text: str) -> slice | None:
    """The slice that a text stands for, or None if it is none."""
    match = _SPAN.fullmatch(text)
    span = slice(*(None if end is None else int(end) for end in match.groups())) if match else None
    return span if span and span.step != 0 else None


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def chosen(name: str, text: str | None, count: int, whole: str) -> range:
    """The part of `count` things that one span or number chooses. `whole` names them in an error."""
    if text is None:
        return range(count)
    span = _span(text) or slice(int(text), int(text) + 1 or None)
    if not (part := range(count)[span]) or (span.stop or 0) > count:
        raise InputError(f"{_flag(name)} {text} does not lie within {whole}, 0:{count}")
    return part


def chosen_views(views: str | None, skipped: str | None, count: int) -> list[int] | None:
    """The numbers of the views that are used, or None if that is all `count`."""
    if views is None and skipped is None:
        return None
    kept = set(chosen("views", views, count, "the input's views"))
    for part in skipped.split(",") if skipped else ():
        kept -= set(chosen("skip_views", part, count, "the input's views"))
    if len(kept) < 2:
        raise InputError(
            f"--views and --skip-views leave {len(kept)} of the {count} views: keep at least two"
        )
    return sorted(kept) if len(kept) < count else None


def chosen_region(text: str | None, shape: tuple[int, ...]) -> tuple[slice, slice]:
    """The rows and the columns that are kept of a slice of that shape."""
    down, across = text.split(",") if text else (None, None)
    rows = chosen("region", down, shape[0], "a slice's rows")
    columns = chosen("region", across, shape[1], "a slice's columns")
    return slice(rows.start, rows.stop), slice(columns.start, columns.stop)
