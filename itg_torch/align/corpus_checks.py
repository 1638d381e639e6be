"""Noticing text that can be aligned, but not as its user meant."""

import logging
from collections.abc import Sequence
from itertools import chain

import numpy as np

from itg_torch.align.statistical.lexicon import Vocabularies
from itg_torch.corpus import subwords, tokens
from itg_torch.corpus.normalisation import normalise
from itg_torch.corpus.selection import usable
from itg_torch.corpus.text import Texts
from itg_torch.runtime.errors import counted

_SAMPLE = 200  # pairs that are looked at
_FEW_PAIRS, _REPEATS = 100, 3  # too little text has fewer pairs, and uses a word less often
_TYPICAL = 4  # a word is typical of a language if it is so many times commoner there
_SIDES = ("source", "target")
_TOKENIZE = "--tokenize (tokenize=True in Python)"
Sample = Sequence[Sequence[Sequence[str]]]  # by side and sentence


def looks_swapped(sample: Sample, vocabularies: Vocabularies) -> bool:
    """Tell whether, on both sides, many words are typical of the other side and few of their
    own.
    """
    for side, sentences in enumerate(sample):
        words = list(map(normalise, chain.from_iterable(sentences)))
        own, other = (vocabularies[k].probabilities(words) for k in (side, 1 - side))
        crossed = np.count_nonzero(other > _TYPICAL * own)
        straight = int(np.count_nonzero(own > _TYPICAL * other))
        if crossed < max(2, len(words) / 4, 3 * straight):
            return False
    return True


def _pieces(sample: Sample) -> str | None:
    """Return the kind of subwords whose mark is on a tenth of one side's tokens, if there is
    one.
    """
    for sentences in sample:
        words = list(chain.from_iterable(sentences))
        for kind, (mark, _) in subwords.KINDS.items():
            marked = sum(mark in word and word.strip(mark[0]) != "" for word in words)
            if marked > max(len(words) / 10, 3):
                return kind
    return None


def warn_if_too_little(texts: Texts) -> None:
    """Warn of a whole text with few pairs, whose words come too seldom to be learnt."""
    pairs = int(np.count_nonzero(usable(*texts)))
    is_varied = all(len(text.tokens) < _REPEATS * len(text.words) for text in texts)
    if 0 < pairs < _FEW_PAIRS and is_varied:
        logging.getLogger(__name__).warning(
            f"{counted(pairs, 'pair')} {'is' if pairs == 1 else 'are'} too little text to learn"
            " from, so the links will mostly follow the diagonal. Add more text, or give --model or"
            " --encoder."
        )


class CorpusChecks:
    """Looks at the first pairs of a text, and warns once of each mistake."""

    def __init__(self, tokenize: bool, vocabularies: Vocabularies | None = None) -> None:
        self._tokenize = tokenize
        self._vocabularies = vocabularies
        self._left = _SAMPLE
        self._said: set[str] = set()

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            logging.getLogger(__name__).warning(message)

    def look_at(self, texts: Texts) -> None:
        if self._left <= 0:
            return
        sample = [text.sentences(0, self._left) for text in texts]
        self._left -= len(sample[0])
        if self._vocabularies is not None and looks_swapped(sample, self._vocabularies):
            self._warn(
                "swapped",
                "the source and the target look swapped against the model's, which gives far worse"
                " links. Swap the two files, or the columns with --columns 2 1.",
            )
        if not self._tokenize:
            self._look_at_tokens(sample)

    def _look_at_tokens(self, sample: Sample) -> None:
        if kind := _pieces(sample):
            self._warn(
                "tokens",
                "the text looks cut into subwords, and words align better. Give --subwords"
                f" {kind} (subwords= in Python): the links then still count the pieces.",
            )
        unspaced = [_SIDES[k] for k in range(2) if tokens.looks_unspaced(sample[k], sample[1 - k])]
        if unspaced:
            self._warn(
                "tokens",
                f"the {' and '.join(unspaced)} text has no spaces between its words, so whole"
                f" phrases count as one. Segment it, or give {_TOKENIZE} to align characters.",
            )
        if raw := [_SIDES[k] for k in range(2) if tokens.looks_untokenized(sample[k])]:
            self._warn(
                "tokens",
                f"the {' and '.join(raw)} text does not look tokenised, which costs accuracy."
                f" Tokenise it, or give {_TOKENIZE}.",
            )
