"""Shortening the start of a command."""

import importlib.util
import sys


def defer_unused_modules() -> None:
    """Have these parts of NumPy run only once they are used. SciPy would import them all."""
    import numpy as np

    for name in ("f2py", "testing", "polynomial", "fft"):
        spec = None if f"numpy.{name}" in sys.modules else importlib.util.find_spec(f"numpy.{name}")
        if spec is not None and spec.loader is not None:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(np, name, module)
