"""The named penalties, one to a file: the file has the penalty's name, and a `DESCRIPTION` of it."""

import importlib
import pkgutil
from typing import TYPE_CHECKING, Any

from ..errors import InputError

if TYPE_CHECKING:
    from .description import Description


def names() -> list[str]:
    """The names that `penalty` takes. Nothing is imported for this, so that `--help` stays instant."""
    return [module.name for module in pkgutil.iter_modules(__path__) if module.name != "description"]


def describe(penalty: Any) -> "Description":
    """The description of a penalty that is given by name or as an object."""
    if isinstance(penalty, type):
        raise InputError(f"penalty must be an object, not a class: write {penalty.__name__}()")
    if isinstance(penalty, str) and penalty in names():
        return importlib.import_module(f".{penalty}", __name__).DESCRIPTION
    if not hasattr(penalty, "primal"):
        raise InputError(f"penalty must be {', '.join(names())} or a penalty object; got {penalty!r}")
    from .description import UNKNOWN

    kind = next((kind for kind in map(describe, names()) if isinstance(penalty, kind.classes)), UNKNOWN)
    return kind.for_object(penalty)
