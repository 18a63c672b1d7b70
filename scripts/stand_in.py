"""The tests' stand-in for a GPU, which projects as ASTRA's kernels do."""

import contextlib
import importlib
import sys
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace
from typing import Any
from unittest import mock


def _from_tests(name: str) -> Any:
    if (root := str(Path(__file__).parents[1])) not in sys.path:
        sys.path.append(root)
    return importlib.import_module(f"tests.projectors.{name}")


def kernels() -> Any:
    return _from_tests("astra_kernels")


@contextlib.contextmanager
def gpu() -> Iterator[Any]:
    """Within, the machine has one large GPU, and CuPy."""
    with contextlib.ExitStack() as patches:
        patcher = SimpleNamespace(setattr=lambda *what: patches.enter_context(mock.patch.object(*what)))
        yield _from_tests("fake_gpu").install(patcher, gpus=1, memory=2**34)
