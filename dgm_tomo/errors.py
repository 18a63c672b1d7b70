"""The package's errors and warnings, and the checks on numbers that raise them."""

import contextlib
import math
import numbers
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

MAX_SIDE = 32_768  # detector columns or rows, and the side of the image
MAX_VIEWS = 200_000
MAX_TEXT_BYTES = 16 * 2**20


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class DivergenceError(InputError):
    """The iteration ran away."""


class DeviceError(RuntimeError):
    """A GPU failed, most often for want of memory."""

    has_remedy = False  # whether the message says what to do


class DgmWarning(UserWarning):
    """The result may be wrong. The message names the likely cause and the remedy."""


@dataclass(frozen=True)
class Notice:
    """One warning. The program goes by its `code`; `text` and `remedy` are for the user alone."""

    code: str
    text: str  # what was seen, and what it means for the image
    remedy: str = ""  # what to do about it

    def __str__(self) -> str:
        if not self.remedy:
            return self.text
        return f"{self.text}{'.' if self.remedy[0].isupper() else ':'} {self.remedy}"

    @classmethod
    def stored(cls, message: str) -> Self:
        """A warning from a resume state, which keeps only the words."""
        return cls("stored", message)


def warn(notice: Notice) -> None:
    """Raise a `DgmWarning` at the line that called the caller."""
    warnings.warn(str(notice), DgmWarning, stacklevel=3)


@contextlib.contextmanager
def reworded(reword: Callable[[str], str]) -> Iterator[None]:
    """Pass the message of any of our errors through `reword`."""
    try:
        yield
    except (InputError, DeviceError) as error:
        error.args = (reword(str(error)),)
        raise


def require_number(
    name: str, value: object, *, above: float = -math.inf, at_least: float = -math.inf
) -> None:
    """Refuse anything but a finite number within the limit."""
    if isinstance(value, numbers.Real) and math.isfinite(value) and above < float(value) >= at_least:
        return
    limit = f" above {above:g}" if above > -math.inf else ""
    limit += f" of at least {at_least:g}" if at_least > -math.inf else ""
    raise InputError(f"{name} must be a finite number{limit}; got {value!r}")


def require_count(name: str, value: object, at_least: int = 1, at_most: float = math.inf) -> None:
    """Refuse anything but a whole number within the limits."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not (whole and at_least <= int(value) <= at_most):  # type: ignore[call-overload]
        limits = f"of at least {at_least}" if at_most == math.inf else f"from {at_least} to {at_most}"
        raise InputError(f"{name} must be a whole number {limits}; got {value!r}")
