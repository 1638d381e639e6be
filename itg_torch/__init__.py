"""Inversion Transduction Grammar as batched PyTorch tensors."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from itg_torch.chart.distribution import ITG
    from itg_torch.chart.labelled.distributions import BLITG, LITG, SITG
    from itg_torch.chart.tree import Tree
    from itg_torch.pipeline.aligner import Aligner
    from itg_torch.pipeline.alignment import Alignment
    from itg_torch.pipeline.embeddings import align_embeddings
    from itg_torch.pipeline.translator import Translator
    from itg_torch.runtime.errors import InputError, SearchBudgetError
    from itg_torch.search.astar import astar
    from itg_torch.search.estimates import outside_estimates

__version__ = "0.1.0"
__all__ = [
    "BLITG",
    "ITG",
    "LITG",
    "SITG",
    "Aligner",
    "Alignment",
    "InputError",
    "SearchBudgetError",
    "Translator",
    "Tree",
    "align_embeddings",
    "astar",
    "outside_estimates",
]

# Imported on first use, so that the command line starts without torch.
_HOMES = {
    "BLITG": "chart.labelled.distributions",
    "ITG": "chart.distribution",
    "LITG": "chart.labelled.distributions",
    "SITG": "chart.labelled.distributions",
    "Aligner": "pipeline.aligner",
    "Alignment": "pipeline.alignment",
    "InputError": "runtime.errors",
    "SearchBudgetError": "runtime.errors",
    "Translator": "pipeline.translator",
    "Tree": "chart.tree",
    "align_embeddings": "pipeline.embeddings",
    "astar": "search.astar",
    "outside_estimates": "search.estimates",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
