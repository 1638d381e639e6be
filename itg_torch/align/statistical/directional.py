"""IBM Model 1, and two HMMs trained to agree (Liang, Taskar and Klein 2006).

To agree, both directions count a link by the product of their posteriors.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from itg_torch.align.settings import Settings
from itg_torch.align.statistical import hmm_kernel, model1_kernel
from itg_torch.align.statistical.batch_arrays import WORD, Findings, Sentences, WordPairs
from itg_torch.align.statistical.hmm_kernel import END, FAR, START, Jumps
from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.shards import Batch, Shard
from itg_torch.align.statistical.stage import Counts, Decoded, Expectation, Stage
from itg_torch.align.statistical.trellis import BACK
from itg_torch.runtime.arrays import offsets_of

if TYPE_CHECKING:
    from itg_torch.align.statistical.directional_tensor import Direction

_SENTENCE = 20  # words, for a text of which only their number is known
_FAR_PLACES = 20  # far jumps are taken to share their count among this many places


class Posteriors(NamedTuple):
    """A batch's link posteriors in each direction, its scores, and its expected counts."""

    links: np.ndarray  # (directions, word pairs)
    scores: np.ndarray
    counts: Counts


def _word_pairs(batch: Batch) -> WordPairs:
    """Say where the kernels find the ratios. With an encoder, each word pair has its own slot."""
    source, target = batch.sides
    if batch.encoded is None:
        first_slots = batch.starts.take(source.tokens)
        return WordPairs(batch.word_pairs, first_slots, batch.places, batch.ratios)
    row_lengths = np.repeat(target.lengths, source.lengths)
    first_slots = offsets_of(row_lengths)[:-1]
    places = (np.arange(len(batch.places)) - np.repeat(first_slots, row_lengths)).astype(np.uint16)
    ratios = np.ascontiguousarray(batch.word_pair_ratios().T, np.float32)
    return WordPairs(batch.word_pairs, first_slots, places, ratios)


class _Directional(Stage):
    is_cheap = takes_encoder = True

    @property
    def _directions(self) -> int:
        return 2

    @abstractmethod
    def _run(self, batch: Batch, device: str | None, out: Findings, counting: bool) -> Counts:
        """Run the model in each direction. Its own parameters are counted only if `counting`.

        Only the kernels write `out.sums`.
        """

    def posteriors(self, batch: Batch, device: str | None, counting: bool = False) -> Posteriors:
        """Run the model, and keep the posteriors of each direction."""
        links = np.empty((self._directions, len(batch.places)), np.float32)
        out = Findings(links, np.zeros(batch.size), np.empty((0, 2), np.float32), np.float32(0))
        counts = self._run(batch, device, out, counting)
        return Posteriors(links, out.log_ratios / batch.shapes[:, -len(links) :].sum(1), counts)

    def expect(self, batch: Batch, device: str | None) -> Expectation:
        links, scores, counts = self.posteriors(batch, device, counting=True)
        return Expectation(links[0] * links[1] if len(links) == 2 else links[0], scores, counts)

    def count(
        self, shard: Shard, ratios: np.ndarray, device: str | None, negligible: float
    ) -> tuple[np.ndarray, Counts]:
        """Have the kernel add each count as it is found, so that no posterior need be kept."""
        is_short = hmm_kernel.can_add_counts(*(side.lengths for side in shard.sides))
        if device is not None or shard.encoded is not None or not is_short:
            return super().count(shard, ratios, device, negligible)
        no_links = np.empty((self._directions, 0), np.float32)
        sums = np.zeros((len(ratios), 2), np.float32)
        out = Findings(no_links, np.empty(0), sums, np.float32(negligible))
        return sums, self._run(shard.whole(ratios), None, out, counting=True)

    def _sentences(self, batch: Batch) -> Sentences:
        source, target = batch.sides
        first, last = len(source.words.index), self.settings.hmm.classes - 1
        words = np.empty(first + len(target.words.index), WORD)
        for side, records in enumerate((words[:first], words[first:])):
            index, known = batch.sides[side].words.index, len(self.lexicon.vocabularies[side].words)
            records["null_ratio"] = self.lexicon.null_ratios[side].take(index)
            records["kind"] = np.where(index < min(known, last), index, last)
        offsets = np.array([source.offsets, target.offsets + len(source.tokens)])
        tokens = np.concatenate([source.tokens, target.tokens + np.int32(first)])
        return Sentences(offsets, tokens.view(np.uint32), words)

    def _for_tensors(self, batch: Batch) -> list["Direction"]:
        from itg_torch.align.statistical.directional_tensor import Direction  # and with it torch

        sentences, ratios = self._sentences(batch), batch.word_pair_ratios()
        return [
            Direction.of(sentences, batch.word_pairs, ratios[backward], backward)
            for backward in range(self._directions)
        ]


class Model1(_Directional):
    """Each word comes from null or from any word of the other sentence, wherever it stands."""

    @property
    def _directions(self) -> int:
        return 1 + self.settings.ibm1.agreement

    def _run(self, batch: Batch, device: str | None, out: Findings, counting: bool) -> Counts:
        null = self.settings.ibm1.null
        if device is None:
            model1_kernel.model1(self._sentences(batch), _word_pairs(batch), null, out)
            return {}
        from itg_torch.align.statistical import directional_tensor

        for direction, links in zip(self._for_tensors(batch), out.links, strict=True):
            directional_tensor.model1(direction, null, links, out.log_ratios, device)
        return {}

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

    takes_short_cuts = True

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

    def _run(self, batch: Batch, device: str | None, out: Findings, counting: bool) -> Counts:
        size = self.settings.hmm.classes
        shapes = {"jump": (2, size + 2, FAR + 1), "null": (2, size, 2), "stay": (2, size, 2)}
        counts = {name: np.zeros(shape, np.float32) for name, shape in shapes.items()}
        jumps, counted = Jumps(*map(self.parameters.__getitem__, Jumps._fields)), Jumps(**counts)
        if device is None:
            sentences, word_pairs = self._sentences(batch), _word_pairs(batch)
            hmm_kernel.hmm(sentences, word_pairs, jumps, out, counted, counting)
        else:
            from itg_torch.align.statistical import directional_tensor

            for k, direction in enumerate(self._for_tensors(batch)):
                weights, sums = (Jumps(*(table[k] for table in x)) for x in (jumps, counted))
                directional_tensor.hmm(
                    direction, weights, out.links[k], out.log_ratios, sums, device
                )
        counts = counts if counting else {}
        return {name: np.maximum(value, 0, dtype=np.float64) for name, value in counts.items()}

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
