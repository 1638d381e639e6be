"""What a sentence's own spelling tells of where a span may start and end."""

import html
import unicodedata
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from itg_torch.align.projection.atoms import Atoms
from itg_torch.corpus.normalisation import normalise

_QUOTES, _APOSTROPHES = '"“”„‟«»', "'‘’‚‹›"
_JOINERS = frozenset("-\u2010\u2011'\u2019./")  # of a word's parts
_LONGEST_FUNCTION_WORD = 3  # letters
NO_PARTNER = -2


class Wording(NamedTuple):
    """The arrays are by atom, or by the position before each atom and after the last."""

    forms: list[str]  # normalised
    letters: np.ndarray  # how many
    is_mark: np.ndarray  # it has no letter or digit
    is_telling: np.ndarray  # it is no short word in lower case, which two languages might share
    case: np.ndarray  # 1 for a capital that is not just a sentence's, -1 for lower case, or else 0
    within_word: np.ndarray  # by position: it parts two letters of the same script
    within_compound: np.ndarray  # by position: it has no space, and is not at a word's edge
    between_sentences: np.ndarray  # by position
    partner: np.ndarray  # by position: the atom that closes the bracket which opens here
    bracket: np.ndarray  # by position: a number for the innermost pair round it, or 0

    @classmethod
    def of(cls, atoms: Atoms) -> "Wording":
        words = [html.unescape(word) if "&" in word else word for word in atoms.words]
        forms = list(map(normalise, words))
        letters = np.array(list(map(len, words)), int)
        is_mark = np.array([not any(map(str.isalnum, word)) for word in words], bool)
        is_lower = np.array([word.islower() for word in words], bool)
        is_telling = ~is_mark & ~(is_lower & (letters <= _LONGEST_FUNCTION_WORD))
        ends_sentence = np.array([_ends_sentence(word[-1:]) for word in words], bool)
        is_joined = np.zeros(len(words) + 1, bool)
        is_joined[1:-1] = atoms.ends[:-1] == atoms.starts[1:]
        between_sentences = np.append(True, ends_sentence)
        between_sentences[-1] = True
        case = np.array([word[:1].isupper() - word[:1].islower() for word in words], int)
        is_title = np.array([word[1:] == word[1:].lower() for word in words], bool)
        case[(case > 0) & is_title & between_sentences[:-1]] = 0
        within_word, within_compound = _joints(words, is_mark, is_joined)
        partner = np.full(len(words) + 1, NO_PARTNER)
        bracket = np.zeros(len(words) + 1, int)
        for opening, closing in sorted(_brackets(words, is_mark, is_joined)):
            partner[opening] = closing
            bracket[opening + 1 : closing + 1] = opening + 1
        positions = within_word, within_compound, between_sentences, partner, bracket
        return cls(forms, letters, is_mark, is_telling, case, *positions)

    def is_enclosed(self, start: np.ndarray | int, stop: np.ndarray | int) -> np.ndarray:
        """Tell whether spans are all that a pair of brackets or quotation marks holds."""
        return self.partner[start - 1] == stop

    def encloses(self, start: np.ndarray | int, stop: np.ndarray | int) -> np.ndarray:
        """Tell whether spans start and end with such a pair."""
        return self.partner[start] == stop - 1


@lru_cache(4096)
def _ends_sentence(character: str) -> bool:
    import regex

    return bool(regex.match(r"\p{Sentence_Terminal}", character))


@lru_cache(4096)
def _script(character: str) -> str:
    """Name a letter's script by the first word of its Unicode name."""
    return unicodedata.name(character, "?").replace("-", " ").split()[0]


def _joints(
    words: list[str], is_mark: np.ndarray, is_joined: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mask the positions within words, and those between the parts of a compound."""
    within_word, within_compound = np.zeros((2, len(words) + 1), bool)
    for place in np.flatnonzero(is_joined).tolist():
        if not is_mark[place - 1] and not is_mark[place]:
            is_one_script = _script(words[place - 1][-1]) == _script(words[place][0])
            (within_word if is_one_script else within_compound)[place] = True
        elif words[place] in _JOINERS and is_joined[place + 1]:
            within_compound[place : place + 2] |= not is_mark[[place - 1, place + 1]].any()
    return within_word, within_compound


def _brackets(
    words: list[str], is_mark: np.ndarray, is_joined: np.ndarray
) -> list[tuple[int, int]]:
    """Pair brackets and quotation marks. Languages differ on which way the latter point."""
    pairs = []
    unclosed: list[tuple[int, str]] = []
    for place in np.flatnonzero(is_mark).tolist():
        mark = words[place]
        if len(mark) != 1:
            continue
        may_open = may_close = True
        if mark in _APOSTROPHES:
            kind = "'"
            may_open = is_joined[place + 1] and (not is_joined[place] or is_mark[place - 1])
            may_close = is_joined[place] and (not is_joined[place + 1] or is_mark[place + 1])
        elif mark in _QUOTES:
            kind = '"'
        else:
            kind = "("
            may_open, may_close = (unicodedata.category(mark) == x for x in ("Ps", "Pe"))
        if may_close and unclosed and unclosed[-1][1] == kind:
            pairs.append((unclosed.pop()[0], place))
        elif may_open:
            unclosed.append((place, kind))
    return pairs
