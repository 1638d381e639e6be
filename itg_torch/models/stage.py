"""What a model must offer to be trained by the EM loop and to align."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from itg_torch.chart.pruned import guided_kernel
from itg_torch.formats.archive import expect, from_parts
from itg_torch.models.lexicon import Lexicon
from itg_torch.models.settings import Settings
from itg_torch.models.shards import Batch
from itg_torch.runtime.ranks import ALONE, Ranks
from itg_torch.search.astar import ExactSearch

Progress = Callable[[str, int, int], None]  # a step's name, the pairs done, and their total
WEIGHT = "weight."  # starts the name of a parameter of any sign; all others are positive
Counts = dict[str, Any]  # arrays or sparse matrices, which add up over batches


class Run(NamedTuple):
    """Where and how visibly work is done. None of it changes the result beyond rounding."""

    threads: int = 1
    device: str | None = None  # for batched tensors; None uses the compiled kernels
    progress: Progress = lambda name, done, total: None
    ranks: Ranks = ALONE


class Expectation(NamedTuple):
    """An E-step's result for a batch."""

    credit: np.ndarray  # by cell: the link's count for the lexicon
    scores: np.ndarray  # by pair: log-likelihood over that of unigram models, for each word
    counts: Counts  # for the model's own parameters


class Decoded(NamedTuple):
    """A batch's alignments."""

    marks: np.ndarray  # by cell: 0, or a mark of `chart.pruned.guided_kernel`
    probabilities: np.ndarray  # by cell
    scores: np.ndarray  # by pair
    exact: np.ndarray | None = None  # by pair, if A* was used
    trees: Mapping[int, np.ndarray] | None = None  # derivations in Wu's form, of the pairs in range
    lexicalised: bool = False  # whether their nodes are marked with the head child

    @classmethod
    def from_links(
        cls,
        shapes: np.ndarray,
        chosen: np.ndarray,
        probabilities: np.ndarray,
        scores: np.ndarray,
        merit: np.ndarray | None = None,
    ) -> "Decoded":
        """Links that may not form a tree. It is built greedily, by merit or else by probability."""
        marks = chosen.astype(np.uint8) * np.uint8(guided_kernel.CHOSEN)
        guided_kernel.mark_guides(
            shapes, chosen * (probabilities if merit is None else merit), marks
        )
        return cls(marks, np.minimum(probabilities, 1), scores)


@dataclass(frozen=True)
class Stage(ABC):
    """A model: the shared lexicon, and parameters of its own."""

    settings: Settings
    lexicon: Lexicon
    parameters: Mapping[str, Any] = field(default_factory=dict)
    exact: ExactSearch | None = None  # find the best trees by A*

    @classmethod
    def start(cls, settings: Settings, lexicon: Lexicon) -> Self:
        """The model before its first iteration."""
        return cls(settings, lexicon)

    @abstractmethod
    def expect(self, batch: Batch, device: str | None) -> Expectation:
        """The E-step."""

    def maximise(self, lexicon: Lexicon, counts: Counts) -> Self:
        """The M-step, given the lexicon's."""
        return type(self)(self.settings, lexicon, self.parameters)

    @abstractmethod
    def decode(self, batch: Batch, device: str | None) -> Decoded:
        """Choose links."""

    def state(self) -> dict[str, Any]:
        return from_parts(lexicon=self.lexicon.state(), model=self.parameters)

    def restored(self, state: Mapping[str, Any]) -> Self:
        """A model with parameters of this one's shapes, from a stored state."""
        least = {name: -1e15 if name.startswith(WEIGHT) else 1e-30 for name in self.parameters}
        if any(type(state[name]) is not type(like) for name, like in self.parameters.items()):
            raise TypeError("a table is of the wrong kind")
        parameters = {
            name: expect(state[name], like.dtype.type, *like.shape, least=least[name], most=1e15)
            for name, like in self.parameters.items()
        }
        return type(self)(self.settings, self.lexicon, parameters)
