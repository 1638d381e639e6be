"""What a model must offer to be trained by the EM loop and to align."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from itg_torch.align.encoder.record import Record
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.shards import Batch, Shard, Shards
from itg_torch.chart.forest import guided_kernel
from itg_torch.formats.grammars import Rule
from itg_torch.formats.links import Links
from itg_torch.runtime.archive import expect, from_parts
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.ranks import add_to
from itg_torch.runtime.run import Run
from itg_torch.search.astar import ExactSearch

WEIGHT = "weight."  # starts the name of a parameter of any sign; all others are positive
Counts = dict[str, Any]  # arrays or sparse matrices, which add up over batches


class Expectation(NamedTuple):
    """An E-step's result for a batch."""

    link_counts: np.ndarray  # by word pair: the link's count for the lexicon
    scores: np.ndarray  # by pair: log-likelihood over that of unigram models, for each word
    counts: Counts  # for the model's own parameters


class Tables(NamedTuple):
    """The rules that some pairs can use, or their expected counts, in a distribution's shapes."""

    leaf: np.ndarray  # (pairs, n + 1, m + 1, ...) whose last row and column are for no word
    binary: np.ndarray  # (2, ...) straight and inverted
    root: np.ndarray


class Decoded(NamedTuple):
    """A batch's alignments."""

    marks: np.ndarray  # by word pair: 0, or a mark of `chart.forest.guided_kernel`
    probabilities: np.ndarray  # by word pair
    scores: np.ndarray  # by pair
    exact: np.ndarray | None = None  # by pair, if A* was used
    trees: Mapping[int, np.ndarray] | None = None  # derivations in Wu's form, of the pairs in range
    has_heads: bool = False  # whether their nodes are marked with the head child

    @classmethod
    def from_links(
        cls,
        shapes: np.ndarray,
        chosen: np.ndarray,
        probabilities: np.ndarray,
        scores: np.ndarray,
        priority: np.ndarray | None = None,
    ) -> "Decoded":
        """Mark links that may not form a tree.

        One is built greedily, by priority or by probability.
        """
        marks = chosen.astype(np.uint8) * np.uint8(guided_kernel.CHOSEN)
        guided_kernel.mark_guides(
            shapes, chosen * (probabilities if priority is None else priority), 0.0, marks
        )
        return cls(marks, np.minimum(probabilities, 1), scores)


@dataclass(frozen=True)
class Stage(ABC):
    """A model: the shared lexicon, and parameters of its own.

    The class variables say what it can do. Only `align.schedule` knows models by name.
    """

    has_heads: ClassVar[bool] = False  # its derivations mark each node's head child
    has_rules: ClassVar[bool] = False  # see `rules`
    takes_rules: ClassVar[bool] = False  # see `with_rules`
    follows_brackets: ClassVar[bool] = False
    parses_in_wus_form: ClassVar[bool] = False  # even without brackets
    searches_exactly: ClassVar[bool] = False  # it obeys `exact`
    takes_encoder: ClassVar[bool] = False  # its lexicon's scores can be joined with one
    needs_gold: ClassVar[bool] = False  # see `fitted`
    is_cheap: ClassVar[bool] = False  # in time and memory, so that shards can be large
    takes_short_cuts: ClassVar[bool] = False  # it obeys the settings under `large`

    settings: Settings
    lexicon: Lexicon
    parameters: Mapping[str, Any] = field(default_factory=dict)
    exact: ExactSearch | None = None  # find the best trees by A*
    encoder: Record | None = None

    @classmethod
    def start(cls, settings: Settings, lexicon: Lexicon) -> Self:
        """Make the model as it is before its first iteration."""
        return cls(settings, lexicon)

    @classmethod
    def for_brackets_and_rules(cls, settings: Settings) -> dict[str, Any]:
        """Return the changes of settings that let this model take brackets and rules, if any do."""
        return {}

    @classmethod
    def for_gold(cls) -> dict[str, Any]:
        """Return the changes of settings that let this model learn from gold, if any do."""
        return {}

    def with_rules(self, rules: Sequence[Rule]) -> Self:
        """Start from rules that the user gave."""
        raise TypeError("this model has no rules")

    def rules(self, least: float) -> Iterator[Rule]:
        """List the grammar.

        A word's rule that is less likely than `least` joins the rule for any word.
        """
        raise TypeError("this model has no rules")

    def fitted(
        self, shards: Shards, gold: Sequence[Links], run: Run, checkpoints: Checkpoints
    ) -> Self:
        """After EM, learn from the gold links of some pairs."""
        raise TypeError("this model does not learn from gold")

    def own_counts(self, lexicon: Lexicon, places: Sequence[np.ndarray]) -> Counts:
        """Return the counts behind this model's parameters, and its weights, for a larger lexicon.

        `places` has the numbers there of each side's words.
        """
        return {}

    def going_on(self, earlier: Counts) -> Self:
        """Take over what EM cannot find again from the `own_counts` of an earlier model."""
        weights = {name: value for name, value in earlier.items() if name.startswith(WEIGHT)}
        return replace(self, parameters={**self.parameters, **weights})

    @abstractmethod
    def expect(self, batch: Batch, device: str | None) -> Expectation:
        """Do the E-step for a batch."""

    def count(
        self, shard: Shard, ratios: np.ndarray, device: str | None, negligible: float
    ) -> tuple[np.ndarray, Counts]:
        """Do the E-step for a shard, given the lexicon's ratios.

        Returns:
            (slots, 2) the sums of the links' counts that are not negligible, and of their squares;
            and the model's own counts.
        """
        sums, totals = np.zeros((len(ratios), 2), np.float32), Counts()
        for batch in [shard.whole(ratios)] if device else shard.batches(ratios):
            link_counts, _, counts = self.expect(batch, device)
            kept = np.flatnonzero(link_counts > negligible)
            slots, values = batch.slots.take(kept), link_counts.take(kept)
            sums[:, 0] += np.bincount(slots, values, len(sums))
            sums[:, 1] += np.bincount(slots, np.square(values, dtype=np.float64), len(sums))
            add_to(totals, counts)
        return sums, totals

    def maximise(self, lexicon: Lexicon, counts: Counts) -> Self:
        """Do the M-step for the model's own parameters. The lexicon has had its own."""
        return type(self)(self.settings, lexicon, self.parameters)

    @abstractmethod
    def decode(self, batch: Batch, device: str | None) -> Decoded:
        """Choose the links of a batch."""

    def links(self, batch: Batch, device: str | None) -> np.ndarray:
        """Return only the marks of `decode`, which a model may be able to find faster."""
        return self.decode(batch, device).marks

    def state(self) -> dict[str, Any]:
        return from_parts(lexicon=self.lexicon.state(), model=self.parameters)

    def restored(self, state: Mapping[str, Any]) -> Self:
        """Load a stored state into a model with parameters of this one's shapes."""
        least = {name: -1e15 if name.startswith(WEIGHT) else 1e-30 for name in self.parameters}
        if any(type(state[name]) is not type(like) for name, like in self.parameters.items()):
            raise TypeError("a table is of the wrong kind")
        parameters = {
            name: expect(state[name], like.dtype.type, *like.shape, least=least[name], most=1e15)
            for name, like in self.parameters.items()
        }
        return type(self)(self.settings, self.lexicon, parameters)
