"""From a sentence to the lattice of its orders (Zhang, Zens and Ney 2007, sections 5.2 and 5.3).

The paper weighs a path by a language model of reordered source text alone (equation 5). Here a
second weight comes from the rules, and a lattice is pruned to a density.

A matching rule puts each of its blocks (see `orders.py`) in the lattice. A block's
probability is its mean over the matching tag sequences around it, with more weight on longer and
commoner ones.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from itg_torch.formats import arpa
from itg_torch.formats.chunks import Chunked
from itg_torch.formats.lattices import MAX_NODES, Lattice
from itg_torch.formats.moses import as_keys, escape
from itg_torch.formats.reorderings import MAX_TAGS, Reorderings
from itg_torch.jit.hash_table import ABSENT
from itg_torch.runtime import archive
from itg_torch.runtime.arrays import runs
from itg_torch.translate.lm.automaton import Language
from itg_torch.translate.lm.model import LanguageModel
from itg_torch.translate.phrases.phrase_pairs import START, STOP
from itg_torch.translate.reorder import orders
from itg_torch.translate.reorder.chunker import Chunker, chunked
from itg_torch.translate.reorder.orders import WORD, Blocks

MAX_WORDS = 1000
_CODE_BITS = 4 * MAX_TAGS
# The factor on a sequence's weight for each tag, and the count at which it is halved.
_PER_TAG, _HALF_TRUSTED = 3.0, 5.0
_FLOOR = 1e-3  # of the probability that a unit stays in place


class _Index(NamedTuple):
    """The blocks of each distinct tag sequence."""

    keys: np.ndarray
    weight: np.ndarray
    starts: np.ndarray  # (sequences + 1,)
    block: np.ndarray  # its start in the sequence << _CODE_BITS | its code
    mass: np.ndarray  # its probability, times the sequence's weight


@dataclass(frozen=True)
class Reorderer:
    rules: Reorderings
    language: LanguageModel | None  # of the reordered source
    chunker: Chunker | None

    @cached_property
    def _index(self) -> _Index:
        _, _, left, order, count, probability = self.rules
        keys, first, same = np.unique(as_keys(left), return_index=True, return_inverse=True)
        seen = (count / probability)[first]
        places = np.arange(left.shape[1])
        weight = _PER_TAG ** (left[first] > 0).sum(1) * seen / (seen + _HALF_TRUSTED)
        opens = np.roll(np.maximum.accumulate(order, 1) == places, 1, 1)
        start = np.maximum.accumulate(opens * places, 1)
        digits = (order - start + 1) << 4 * (places - start)
        codes = np.add.reduceat(digits.ravel(), np.flatnonzero(opens)) if len(left) else places[:0]
        rule, at = np.nonzero(opens)
        real = left[rule, at] > 0
        rule = rule[real]
        block = (at << _CODE_BITS | codes)[real]
        blocks, number = np.unique(block, return_inverse=True)
        pairs, which = np.unique(same[rule] * len(blocks) + number, return_inverse=True)
        sequence, number = np.divmod(pairs, max(len(blocks), 1))
        mass = np.minimum(np.bincount(which, probability[rule]), 1) * weight[sequence]
        starts = np.searchsorted(sequence, np.arange(len(keys) + 1))
        return _Index(keys, weight, starts, blocks[number], mass)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {tag: number for number, tag in enumerate(self.rules.tags)}

    @cached_property
    def _language(self) -> LanguageModel:
        """The language model, or else an empty one, which is given weight 0."""
        return self.language or LanguageModel(arpa.empty())

    def windows(self, tags: Sequence[str]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Find the runs of units that rules match: their starts, stops and tag sequences'
        numbers.
        """
        numbers = np.array([self._numbers.get(escape(tag), len(self._numbers)) for tag in tags])
        places = np.arange(self.rules.left.shape[1])
        keys = self._index.keys
        start, last = np.nonzero(np.arange(len(tags))[:, None] + places < len(tags))
        rows = numbers.take(start[:, None] + places, mode="clip") * (places <= last[:, None])
        sequence, run = runs(
            *(np.searchsorted(keys, as_keys(rows), side) for side in ("left", "right"))
        )
        return start[run], (start + last + 1)[run], sequence

    def _blocks(self, tags: Sequence[str]) -> Blocks:
        """List the blocks that the rules allow, sorted by start.

        Each is scored once for each of its units.
        """
        index = self._index
        n = len(tags)
        start, stop, sequence = self.windows(tags)
        around = np.zeros((n + 1, n + 1))  # the weight of the windows that hold each run
        around[start, stop] = index.weight[sequence]
        around = around[:, ::-1].cumsum(1)[:, ::-1].cumsum(0)
        entry, window = runs(index.starts[sequence], index.starts[sequence + 1])
        found = index.block[entry] + (start[window] << _CODE_BITS)
        blocks, which = np.unique(
            np.append(found, np.arange(n) << _CODE_BITS | 1), return_inverse=True
        )
        start = blocks >> _CODE_BITS
        code = blocks & ((1 << _CODE_BITS) - 1)
        size = (np.frexp(code)[1] + 3) // 4
        mass = np.bincount(which[: len(found)], index.mass[entry], len(blocks))
        total = around[start, start + size]
        probability = np.where(total > 0, mass / np.maximum(total, 1e-300), 1)
        score = size * np.log(np.clip(probability, _FLOOR * (size == 1) + 1e-300, 1))
        return Blocks(start, start + size, code, score)

    def lattice(self, sentence: Chunked, density: int) -> Lattice:
        """Build a lattice of at most `density` arcs a word, dropping the least likely blocks
        first.
        """
        if len(sentence) > MAX_WORDS:
            logging.getLogger(__name__).warning(
                f"a sentence of {len(sentence):,} words, over {MAX_WORDS:,}, keeps its order."
            )
        if not 0 < len(sentence) <= MAX_WORDS:
            return Lattice.of_sentence(sentence)
        units = sentence.units(self.rules.level)
        model = self._language
        blocks = self._blocks([kind for *_, kind in units])
        priority = np.where(blocks.code == 1, np.inf, orders.best_through(blocks, len(units)))
        ranked = np.argsort(-priority, kind="stable")
        room = min(density * len(sentence), MAX_NODES - 1)
        bounds = np.array([0] + [stop for _, stop, _ in units])
        language = Language(model.automaton, float(bool(self.language)), model.start, model.end)
        arcs = np.empty((room, 3), np.int64)
        scores = np.empty((room, 2))
        level = np.empty(room + 1, np.int64)
        words = model.numbers(sentence)
        moves = min(len(ranked) - len(units), room)
        count = ABSENT
        while count == ABSENT:
            kept = ranked[: len(units) + moves]
            kept = kept[np.argsort(-blocks.score[kept], kind="stable")]
            some = Blocks._make(part[kept] for part in blocks)
            count, nodes = orders.build(some, bounds, words, language, arcs, scores, level)
            moves = moves * 3 // 4
        number = np.argsort(np.argsort(level[:nodes], kind="stable"))
        order = np.argsort(number[arcs[:count, START]], kind="stable")
        start, stop, word = number[arcs[order, START]], number[arcs[order, STOP]], arcs[order, WORD]
        return Lattice(
            list(sentence), start, stop, word, scores[order], np.sort(level[:nodes]), True
        )

    def state(self) -> dict[str, Any]:
        return self.rules._asdict() | archive.from_states(lm=self.language, chunker=self.chunker)

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> "Reorderer":
        tags = archive.expect_words(state["tags"])
        size, longest = state["left"].shape
        left = archive.expect(state["left"], np.int32, size, longest, most=len(tags) - 1)
        order = archive.expect(state["order"], np.int32, size, longest)
        places = np.arange(longest)
        if (
            not 0 < longest <= MAX_TAGS
            or (np.sort(order) != places).any()
            or ((left == 0) & (order != places)).any()
            or (np.diff(1 * (left == 0)) < 0).any()
        ):
            raise ValueError("the rules are not permutations")
        count = archive.expect(state["counts"], np.float64, size, least=1e-9, most=1e15)
        probability = archive.expect(state["probability"], np.float64, size, least=1e-15, most=1)
        language, chunker = (archive.part(state, name) for name in ("lm", "chunker"))
        return cls(
            Reorderings(str(state["level"]), tags, left, order, count, probability),
            LanguageModel.restore(language) if language else None,
            Chunker.restore(chunker) if chunker else None,
        )


def lattices_of(
    sentences: Iterable[Sequence[str]], reorderer: Reorderer | None, density: int
) -> Iterator[Lattice]:
    if reorderer is None:
        return map(Lattice.of_sentence, sentences)
    return (
        reorderer.lattice(sentence, density) for sentence in chunked(sentences, reorderer.chunker)
    )
