"""What the lab scanners' formats share."""

import re
from collections import Counter
from collections.abc import Callable
from pathlib import Path

from ...errors import InputError, Notice
from ...prepare.counts import INTENSITIES
from ..contents import PROJECTIONS, Cone, Contents
from ..frames import reading
from ..readers.tiff import TiffFrames
from ..text import Section, plain_name, section_named, sections_of, text_of

# Those of Windows. UTF-8 is for files whose names were copied byte by byte.
_CODE_PAGES = "cp1252", "cp932", "gbk", "cp1251", "cp949", "cp950", "cp1250", "cp1253", "cp1254", "utf-8"


def in_its_code_page(scan: Section, key: str, folder_of: Callable[[Section], Path]) -> Section:
    """The section, decoded so that its `key` begins the name of a TIFF file, if any code page does that.

    A scanner writes in its computer's code page, and does not say which that is.
    """
    for code_page in _CODE_PAGES:
        own = section_named(scan.name, sections_of(scan.path, text_of(scan.path, code_page))) or scan
        prefix = plain_name(own.text(key, ""))
        with reading(folder := folder_of(own)):
            names = (plain_name(path.name) for path in folder.iterdir())
            if any(name.startswith(prefix) and ".tif" in name for name in names):
                return own
    return scan


def unsupported(path: Path, kind: str) -> InputError:
    """The error for a `kind` of scan that cannot be reconstructed."""
    return InputError(f"{path} describes {kind}, which is not supported: use the maker's software")


def cone_of(scan: Section, to_axis: str, to_detector: str) -> Cone:
    """The cone, from the keys of the source's distances to the axis and to the detector."""
    source_distance, source_to_detector = scan.number(to_axis, above=0), scan.number(to_detector, above=0)
    if source_to_detector < source_distance:
        raise InputError(f"{to_detector} in {scan.path} is less than {to_axis}: check both")
    return Cone(source_distance, float(f"{source_to_detector - source_distance:.12g}"))


def projections_of(
    scan: Section,
    folder: Path,
    prefix: str,
    count: int,
    size_keys: tuple[str, str],
    digits: int = 0,
    may_count_another: bool = False,
) -> Contents:
    """The `count` TIFF files named by `prefix` and a number, checked against the scan's own record.

    `size_keys` are the keys of their rows and columns. `digits` is the numbers' width, if it is recorded.
    `may_count_another` says that the count can include one file that is no projection.
    """
    pattern = re.compile(rf"{re.escape(plain_name(prefix))}[_ ]?(\d{{1,12}})\.tiff?")
    with reading(folder):
        named = [
            (match[1], path)
            for path in folder.iterdir()
            if (match := pattern.fullmatch(plain_name(path.name)))
        ]
    # A longer number belongs to another scan, whose prefix goes on with digits.
    widths = Counter(len(number) for number, _ in named if number[0] == "0")
    width = digits if digits in widths else max(widths, key=widths.__getitem__, default=0)
    files = {int(n): path for n, path in named if len(n) == width or (n[0] != "0" and len(n) > width)}
    count -= may_count_another and len(files) == count - 1
    wanted = range(first := min(files, default=0), first + count)
    if not files or (lacking := [number for number in wanted if number not in files]):
        found = f"lacks {len(lacking)} of them, from number {lacking[0]}" if files else "has none"
        raise InputError(
            f"{scan.path} calls for {count} projections named {prefix[:80]!a} with a number and .tif, and "
            f"{folder} {found}: copy them there"
        )
    frames = TiffFrames([files[number] for number in wanted])
    shape = tuple(scan.number(key, float(own)) for key, own in zip(size_keys, frames.shape[1:], strict=True))
    if (count, *shape) != frames.shape:
        raise InputError(
            f"{scan.path} calls for {count} projections of {shape[0]:g} x {shape[1]:g} pixels, and the files "
            f"hold {frames.shape}: correct its sizes and its pixel size, if they were binned or cropped"
        )
    contents = Contents(frames, values=INTENSITIES, layout=PROJECTIONS, sidecars=[scan.path])
    if len(files) > count + 1:  # the first view may be taken again at the end
        contents.notices.append(
            Notice(
                "surplus-files",
                f"{scan.path} calls for {count} of the {len(files)} files: the last are left out",
            )
        )
    return contents
