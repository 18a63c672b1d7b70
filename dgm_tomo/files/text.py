"""Text files as instruments and people save them."""

import codecs
import math
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from ..errors import MAX_TEXT_BYTES, InputError
from .frames import reading

_PLAIN_CHARACTERS = str.maketrans({"−": "-", "–": "-", "\xa0": " "} | dict.fromkeys("\ufeff\u200b\x1a"))
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)


def text_of(path: Path, code_page: str = "cp1252") -> str:
    """A file's text, with plain line ends, spaces and minus signs. `code_page` is for what is not Unicode."""
    with reading(path), path.open("rb") as file:
        content = file.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is over {MAX_TEXT_BYTES >> 20} MiB, the limit for text: check the name")
    return "\n".join(_decode(content, code_page).translate(_PLAIN_CHARACTERS).splitlines())


def plain_name(name: str) -> str:
    """A file's name in the form in which it is compared with one in a text."""
    return unicodedata.normalize("NFC", name).translate(_PLAIN_CHARACTERS).lower()


def _decode(content: bytes, code_page: str) -> str:
    """Text by its byte-order mark or its zero bytes, or else as UTF-8, or else in the code page."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return content.decode("utf-32", "replace")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if content.count(0) > len(content) / 4:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode(code_page, "surrogateescape" if code_page == "utf-8" else "replace")


@dataclass(frozen=True)
class Section:
    """One section of an INI file.

    Keys match whatever their case and spacing. Errors name the file and the key.
    """

    path: Path
    name: str
    entries: dict[str, list[str]]

    def text(self, key: str, default: str | None = None) -> str:
        """A key's value. An error if it has several, or has none and there is no default."""
        values = set(self.entries.get(_plain_key(key), [])) - {""}
        if len(values) > 1:
            raise InputError(f"{self.path} gives {key} more than once, with other values: keep one")
        if not values and default is None:
            where = f" in [{self.name}]" if self.name else ""
            raise InputError(f"{self.path} has no {key}{where}: check that it is whole")
        return values.pop() if values else default or ""

    def number(self, key: str, default: float | None = None, above: float = -math.inf) -> float:
        """A key's value as a finite number. A comma is a decimal one, as no instrument groups its digits."""
        if default is not None and not self.text(key, ""):
            return default
        text = self.text(key)
        value = float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else math.nan
        if not above < value < math.inf:
            limit = f" above {above:g}" if above > -math.inf else ""
            raise InputError(
                f"{key} in {self.path} must be a number{limit}, and is {text[:40]!a}: correct it"
            )
        return value

    def count(self, key: str, at_most: int) -> int:
        """A key's value as a whole number from 1 to `at_most`."""
        if (value := self.number(key, above=0)) > at_most or not value.is_integer():
            raise InputError(
                f"{key} in {self.path} must be a whole number up to {at_most}, and is {value:g}: correct it"
            )
        return int(value)


def sections_of(path: Path, text: str, separator: str = "=") -> list[Section]:
    """The sections of INI text. The first has no name, and holds what comes before any title.

    Unlike configparser, this keeps sections of one name apart and passes over stray lines.
    """
    sections = [Section(path, "", {})]
    for line in map(str.strip, text.splitlines()):
        key, is_entry, value = line.partition(separator)
        if line.startswith("[") and "]" in line:
            sections.append(Section(path, line[1 : line.rindex("]")].strip(), {}))
        elif is_entry:
            sections[-1].entries.setdefault(_plain_key(key), []).append(value.strip().strip('"'))
    return sections


def section_named(name: str, sections: list[Section]) -> Section | None:
    return next((section for section in sections if _plain_key(section.name) == _plain_key(name)), None)


def _plain_key(key: str) -> str:
    return "".join(key.lower().replace("µ", "u").replace("μ", "u").split())
