"""IBM Model 1, and two HMMs trained to agree (Liang, Taskar and Klein 2006).

To agree, both directions count a link by the product of their posteriors.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from itg_torch.align.settings import Settings
from itg_torch.align.statistical import hmm_kernel, model1_kernel
from itg_torch.align.statistical.hmm_kernel import END, FAR, START, Classes, Jumps
from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.model1_kernel import Direction
from itg_torch.align.statistical.shards import Batch
from itg_torch.align.statistical.stage import Counts, Decoded, Expectation, Stage
from itg_torch.align.statistical.trellis import BACK

_SENTENCE = 20  # words, for a text of which only their number is known
_FAR_PLACES = 20  # far jumps are taken to share their count among this many places


class Posteriors(NamedTuple):
    """A batch's link posteriors in each direction, its scores, and its expected counts."""

    links: np.ndarray  # (directions, word pairs)
    scores: np.ndarray
    counts: Counts


class _Directional(Stage):
    takes_encoder = True

    @abstractmethod
    def posteriors(self, batch: Batch, device: str | None, counting: bool = False) -> Posteriors:
        """Run the model in each direction. Its own parameters are counted only if `counting`."""

    def expect(self, batch: Batch, device: str | None) -> Expectation:
        links, scores, counts = self.posteriors(batch, device, counting=True)
        return Expectation(links[0] * links[1] if len(links) == 2 else links[0], scores, counts)

    def _direction(self, batch: Batch, ratios: np.ndarray, backward: int) -> Direction:
        given, generated = batch.sides[backward], batch.sides[1 - backward]
        null = self.lexicon.null_ratios[1 - backward].take(generated.indices)
        return Direction(
            backward, given.offsets, generated.offsets, batch.word_pairs, ratios[backward], null
        )


class Model1(_Directional):
    """Each word comes from null or from any word of the other sentence, wherever it stands."""

    def posteriors(self, batch: Batch, device: str | None, counting: bool = False) -> Posteriors:
        settings = self.settings.ibm1
        links = np.empty((1 + settings.agreement, len(batch.slots)), np.float32)
        log_ratio = np.zeros(batch.size)
        ratios = batch.word_pair_ratios()
        for backward, posterior in enumerate(links):
            arguments = (
                self._direction(batch, ratios, backward),
                settings.null,
                posterior,
                log_ratio,
            )
            if device is None:
                model1_kernel.model1(*arguments)
            else:
                from itg_torch.align.statistical import directional_tensor

                directional_tensor.model1(*arguments, device)
        return Posteriors(links, log_ratio / batch.shapes[:, -len(links) :].sum(1), {})

    def decode(self, batch: Batch, device: str | None) -> Decoded:
        """Link each target word to its likeliest source word, unless null is likelier."""
        links, scores, _ = self.posteriors(batch, device)
        posterior = links.mean(0)
        token = batch.tokens_by_word_pair()[1]
        best = np.zeros(len(batch.sides[1].tokens), np.float32)
        np.maximum.at(best, token, posterior)
        null = 1 - np.bincount(token, posterior)
        winners = np.flatnonzero((posterior == best[token]) & (posterior > null[token]))
        chosen = np.zeros(len(posterior), bool)
        chosen[winners[np.unique(token[winners], return_index=True)[1]]] = True
        return Decoded.from_links(batch.shapes, chosen, posterior, scores)


class Hmm(_Directional):
    """Each word comes from null, or from a jump away from the last word's source.

    The commonest words have their own jumps and chance of null as generated words, and their own
    tendency to generate a second word. The rest share one class.
    """

    is_cheap = takes_short_cuts = True

    @classmethod
    def start(cls, settings: Settings, lexicon: Lexicon) -> Self:
        classes = settings.hmm.classes
        jump = np.append(np.exp(-0.5 * abs(np.arange(FAR) - BACK - 1)) + 0.02, 0.003)
        parameters = {
            "jump": np.tile(jump / jump.sum(), (2, classes + 2, 1)),
            "null": np.full((2, classes), settings.ibm1.null),
            "stay": np.ones((2, classes)),
        }
        return cls(settings, lexicon, {k: v.astype(np.float32) for k, v in parameters.items()})

    def posteriors(self, batch: Batch, device: str | None, counting: bool = False) -> Posteriors:
        size = self.settings.hmm.classes
        indices = [side.indices for side in batch.sides]
        classes = [
            np.where(words < min(len(known.words), size), words, np.int32(size - 1))
            for words, known in zip(indices, self.lexicon.vocabularies, strict=True)
        ]
        shapes = {"jump": (2, size + 2, FAR + 1), "null": (2, size, 2), "stay": (2, size, 2)}
        counts = {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
        links = np.empty((2, len(batch.slots)), np.float32)
        log_ratio = np.zeros(batch.size)
        ratios = batch.word_pair_ratios()
        for backward in range(2):
            arguments = (
                self._direction(batch, ratios, backward),
                Jumps(*(self.parameters[name][backward] for name in Jumps._fields)),
                Classes(classes[backward], classes[1 - backward]),
                links[backward],
                log_ratio,
                Jumps(*(counts[name][backward] for name in Jumps._fields)),
            )
            if device is None:
                hmm_kernel.hmm(*arguments, counting)
            else:
                from itg_torch.align.statistical import directional_tensor

                directional_tensor.hmm(*arguments, device)
        counts = counts if counting else {}
        summable = {name: np.maximum(value, 0, dtype=np.float64) for name, value in counts.items()}
        return Posteriors(links, log_ratio / batch.shapes[:, 1:].sum(1), summable)

    def own_counts(self, lexicon: Lexicon, places: Sequence[np.ndarray]) -> Counts:
        """Rebuild the counts: each word brings its old class's parameters to its new class, by its
        frequency.
        """
        size, flatten = self.settings.hmm.classes, self.settings.hmm.flatten
        moves = [
            csr_array(
                (old.frequency, np.minimum([new, np.arange(len(new))], size - 1)),
                shape=(size, size),
            )
            for old, new in zip(self.lexicon.vocabularies, places, strict=True)
        ]
        jump, null, stay = (self.parameters[name].astype(np.float64) for name in Jumps._fields)
        jump[..., FAR] *= _FAR_PLACES
        jump = np.maximum(jump - flatten / (FAR + 1), 1e-9)
        jump /= jump.sum(2, keepdims=True)
        counts: Counts = {name: [] for name in Jumps._fields}
        for backward in range(2):
            given, generated = moves[backward], moves[1 - backward]
            inner = generated @ (jump[backward, :START] * (1 - null[backward, :, None]))
            outer = jump[backward, START:] * generated.sum() / _SENTENCE
            counts["jump"].append(np.vstack([inner, outer]))
            counts["null"].append(generated @ np.stack([null[backward], np.ones(size)], 1))
            due = jump[backward, :START, BACK].mean()
            counts["stay"].append(given @ np.stack([stay[backward], np.ones(size)], 1) * due)
        return {name: np.array(value) for name, value in counts.items()}

    def maximise(self, lexicon: Lexicon, counts: Counts) -> Self:
        prior, flatten = self.settings.hmm.backoff, self.settings.hmm.flatten
        overall = counts["jump"][:, : min(START, END)].sum(1, keepdims=True) + 0.1
        jump = counts["jump"] + prior * overall / overall.sum(2, keepdims=True)
        jump = (1 - flatten) * jump / jump.sum(2, keepdims=True) + flatten / (FAR + 1)
        jump[..., FAR] /= _FAR_PLACES
        nulls, words = np.moveaxis(counts["null"], 2, 0)
        stays, due = np.moveaxis(counts["stay"], 2, 0)
        parameters = {
            "jump": np.maximum(jump, jump[..., FAR:]),
            "null": np.minimum((nulls + prior * self.settings.ibm1.null) / (words + prior), 0.999),
            "stay": np.clip((stays + 1) / (due + 1), 0.01, 100),
        }
        as_float32 = {name: value.astype(np.float32) for name, value in parameters.items()}
        return type(self)(self.settings, lexicon, {**self.parameters, **as_float32})

    def decode(self, batch: Batch, device: str | None) -> Decoded:
        """Keep the links whose mean posterior is high enough."""
        links, scores, _ = self.posteriors(batch, device)
        posterior = links.mean(0)
        return Decoded.from_links(
            batch.shapes, posterior > self.settings.hmm.threshold, posterior, scores
        )
