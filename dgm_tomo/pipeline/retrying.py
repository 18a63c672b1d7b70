"""Work that a GPU may have too little memory for."""

import gc
import logging
from collections.abc import Callable

from ..ct.scan import Scan
from ..errors import DeviceError
from ..projectors import devices


def ran_out(scan: Scan, work: Callable[[], object], can_shrink: bool) -> bool:
    """Does the work, and says whether it must be tried again in smaller parts."""
    try:
        work()
        return False
    except Exception as error:
        if not devices.is_device_error(error):
            raise
        cause = " ".join(str(error).split()).rstrip(".")
        if not can_shrink or scan.backend != "astra-cuda":
            raise DeviceError(
                f"the GPU failed, even with the least work at once ({cause}): give --no-couple-slices or "
                "--bin, or a --backend for the CPU, and run dgm-tomo check"
            ) from error
    logging.getLogger("dgm_tomo").info("The GPU failed (%s): going on with less at once", cause)
    gc.collect()  # the error's frames held the arrays
    devices.release_memory()
    return True
