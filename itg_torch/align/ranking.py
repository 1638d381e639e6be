"""The score by which `itg rank` sorts a corpus.

A copy of the source, or a row of figures, is far likelier than two unrelated sentences, and yet is
no translation.
"""

import math
import re

from itg_torch.corpus.normalisation import normalise

_WORD = re.compile(r"[^\W\d_]+")
_ENOUGH = 0.3  # of a side's characters that lie in words of its own
_WORST = -5.0  # nats a word, which is lower than unrelated sentences get


def _own_fraction(text: str, other: str) -> float:
    """Return the fraction of a side's characters that lie in words which the other side lacks."""
    copied = set(_WORD.findall(other))
    own = sum(len(word) for word in _WORD.findall(text) if word not in copied)
    return own / max(sum(map(len, text.split())), 1)


def rank_score(score: float | None, source: str, target: str) -> float:
    """Lower an alignment's score as far as either side has too few words of its own."""
    if score is None:
        return -math.inf
    source, target = normalise(source), normalise(target)
    weight = min(_own_fraction(source, target), _own_fraction(target, source), _ENOUGH) / _ENOUGH
    return score - (1 - weight) * max(score - _WORST, 0)
