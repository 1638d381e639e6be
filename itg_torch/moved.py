"""Lets pickle find the classes of stored aligners and results, under the modules that it
recorded.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_NOW_IN = {
    "chart.tree": "chart.core.tree",
    "decode.translation": "translate.decode.translation",
    "models.encoder.record": "align.encoder.record",
    "models.settings": "align.settings",
    "models.supervised": "align.supervised.model",
}
for _before, _now, _names in (
    ("pipeline", "align", "aligner alignment"),
    ("models", "align.statistical", "directional lexicon spellings vocabulary"),
    ("models", "align.grammars", "labelled lexicalised nonterminals seeded sitg"),
):
    _NOW_IN |= {f"{_before}.{name}": f"{_now}.{name}" for name in _names.split()}


class _Finder:
    """Imports a recorded module as one with the names of its successor, in empty packages."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        package, _dot, path = name.partition(".")
        if package == "itg_torch" and any(f"{old}.".startswith(f"{path}.") for old in _NOW_IN):
            return ModuleSpec(name, self, is_package=path not in _NOW_IN)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave the making of the module to Python."""

    def exec_module(self, module: ModuleType) -> None:
        if successor := _NOW_IN.get(module.__name__.partition(".")[2]):
            module.__getattr__ = import_module(f"itg_torch.{successor}").__getattribute__  # type: ignore[method-assign]


sys.meta_path.append(_Finder())
