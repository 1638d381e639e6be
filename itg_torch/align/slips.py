"""Finding where the two sides of a text go out of step.

A sentence and its translation have like lengths (Gale and Church 1993), and the one has the usual
translations of the other's words. Where a side has lost a line, both of these fit better with one
side shifted than as the pairs stand. Each sentence's words are hashed to a few bits, so that trying
a shift costs little.
"""

import logging
from collections.abc import Iterator
from contextlib import closing
from functools import cached_property
from typing import NamedTuple

import numpy as np

from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.shards import Shards, Sides
from itg_torch.corpus.parts import Corpus
from itg_torch.corpus.selection import usable
from itg_torch.runtime.errors import counted
from itg_torch.runtime.run import Run
from itg_torch.runtime.threads import ordered_map

_FURTHEST = 12  # lines
_UNRELATED = 0.7  # a log-ratio of lengths, past which no misfit counts as worse
_WORDS_WEIGHT = 3.0  # of the fraction of translations that are missing, against that ratio
_ATTESTED = 2.5  # expected links, which a pair of words seldom gets from wrong pairs alone
_HASH_WORDS = 2  # of 64 bits
_CERTAIN = 7.0  # standard errors. Chance gives up to about 5.5 among millions of stretches
_FEWEST = round(_CERTAIN**2)  # lines that can show so much


class Slip(NamedTuple):
    start: int  # the index of the first pair that is out of step
    shift: int  # from a source to its translation


def _standard_errors(gains: np.ndarray) -> float:
    """Return the z-score of the sum of the gains, against the hypothesis of random signs."""
    return float(gains.sum() / np.sqrt(np.square(gains).sum() + 1e-9))


def _hashed(stems: np.ndarray) -> np.ndarray:
    """Give each stem one bit among (hash words, stems). A negative one gets none."""
    word, bit = np.divmod(stems % (64 * _HASH_WORDS - 1), 64)
    is_set = (word == np.arange(_HASH_WORDS)[:, None]) & (stems >= 0)
    return is_set.astype(np.uint64) << bit.astype(np.uint64)


def _slips(sides: Sides, hashes: list[np.ndarray]) -> Iterator[Slip]:
    """Yield, for each shift, the stretch that it fits best, if that is surely shifted."""
    source, target = (np.log1p(side.lengths, dtype=np.float32) for side in sides)
    expected, present = (
        np.array([np.bitwise_or.reduceat(row[side.tokens], side.offsets[:-1]) for row in bits])
        for side, bits in zip(sides, hashes, strict=True)
    )
    weight = np.float32(_WORDS_WEIGHT) / (np.bitwise_count(expected).sum(0, np.float32) + 2)
    margin = 2 * _FURTHEST
    target = np.pad(target - target.mean() + source.mean(), margin, constant_values=np.inf)
    absent = ~np.pad(present, ((0, 0), (margin, margin)))

    def misfit(shift: int) -> np.ndarray:
        others = slice(margin + shift, margin + shift + len(source))
        missing = np.bitwise_count(expected & absent[:, others]).sum(0, np.uint8)
        return np.minimum(abs(source - target[others]), _UNRELATED) + weight * missing

    as_given = misfit(0)
    for shift in (*range(1, _FURTHEST + 1), *range(-_FURTHEST, 0)):
        shifted = misfit(shift)
        gains = as_given - shifted
        totals = np.append(0, gains.cumsum())
        stop = int((totals - np.minimum.accumulate(totals)).argmax())
        stretch = slice(int(totals[: stop + 1].argmin()), stop)
        # In a text that is sorted by length, a shift can help, but twice the shift then does too.
        if _standard_errors(gains[stretch]) > _CERTAIN and (
            _standard_errors((misfit(2 * shift) - shifted)[stretch]) > _CERTAIN / 2
        ):
            yield Slip(stretch.start, shift)


class SlipCheck:
    """Looks at the parts of a text in turn, and warns of the first slip."""

    def __init__(self, lexicon: Lexicon, run: Run) -> None:
        self._lexicon, self._run = lexicon, run
        self._seen = 0
        self._has_warned = False

    @cached_property
    def _stems(self) -> tuple[np.ndarray, np.ndarray]:
        """The stem of each source word's usual translation, and that of each target word.

        -1 stands for none, and is the last entry, for unknown words.
        """
        source, target = self._lexicon.vocabularies
        stems = np.append(target.units[:, len(target.levels) // 2], -1)
        entries = self._lexicon.dictionary.tocoo()
        attested = np.flatnonzero(entries.data > _ATTESTED)
        falling = attested[np.argsort(-entries.data[attested], kind="stable")]
        words, best = np.unique(entries.row[falling], return_index=True)
        translations = np.full(len(source.words) + 1, -1)
        translations[words] = stems[entries.col[falling[best]]]
        return translations, stems

    def look_at(self, corpus: Corpus, shards: Shards) -> None:
        """Take some more of the text, and the shards of its usable pairs."""
        if self._has_warned or shards.pairs < _FEWEST:
            self._seen += sum(len(source.lengths) for source, _ in corpus)
            return
        each_side = zip(self._stems, shards.words, strict=True)
        hashes = [_hashed(stems[words.index]) for stems, words in each_side]

        def first_slip(part: int) -> tuple[np.ndarray, Slip | None]:
            sides = shards.part(part)
            slips = _slips(sides, hashes) if len(sides[0].lengths) >= _FEWEST else ()
            return usable(*corpus[part]), min(slips, default=None)

        with closing(ordered_map(first_slip, range(len(corpus)), self._run.threads)) as found:
            for is_usable, slip in found:
                if slip is not None:
                    self._warn(self._seen + np.flatnonzero(is_usable)[slip.start], slip.shift)
                    return
                self._seen += len(is_usable)

    def _warn(self, index: int, shift: int) -> None:
        logging.getLogger(__name__).warning(
            f"from about line {self._run.ranks.line(index)}, the text looks out of step: each"
            f" source seems to be translated {counted(abs(shift), 'line')}"
            f" {'later' if shift > 0 else 'earlier'}. Look there for a line that one side has lost,"
            " split or joined."
        )
        self._has_warned = True
