"""ASTRA, imported on first use."""

from typing import Any

from ..errors import InputError


def load_astra() -> Any:
    try:
        import astra.experimental
    except ImportError as error:
        raise InputError(
            f"ASTRA cannot be imported ({error}): install astra-toolbox 2.5 or later, or use backend auto"
        ) from None
    return astra
