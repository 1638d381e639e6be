"""Inversion Transduction Grammar as batched PyTorch tensors.

`__init__.pyi` lists the public names. Each is imported on first use, so that the command line
starts without torch.
"""

import pkgutil
import re
from importlib import import_module
from typing import Any

from itg_torch import moved as _moved  # noqa: F401 (lets stored pickles load)

__version__ = "0.1.0"
_STUB = (pkgutil.get_data(__name__, "__init__.pyi") or b"").decode()
_HOMES = {name: home for home, name in re.findall(r"^from (\S+) import (\w+)", _STUB, re.MULTILINE)}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
