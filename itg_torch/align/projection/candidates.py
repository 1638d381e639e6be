"""Scoring the target spans that might translate a source span (annotation projection).

Yarowsky, Ngai and Wicentowski (2001) take the span from the first linked word to the last. Here
each span has a linear score, of the links, the ITG's tree and the spelling of both sentences. So a
stray link does not stretch a span, and an article that is attached to a name is left out of it.
"""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from itg_torch.align.projection.atom_links import Aligned, AtomLinks
from itg_torch.align.projection.atoms import Atoms
from itg_torch.align.projection.wording import Wording

Span = tuple[int, int]
_REACH = 4  # atoms past the first and the last one that have a link
_EDGES = 40  # starts, and ends, that are tried
_FAINT = 0.01


class SpanTerms(NamedTuple):
    """The terms of a target span's score: their weights, or their values for some spans."""

    # Summed over its words. "In" is a link to the source span, and "out" one to other words.
    word: Any
    posterior_in: Any
    posterior_out: Any
    copy_in: Any  # the word stands unchanged in the source span
    copy_out: Any  # it stands only elsewhere in the source
    lower_case: Any  # it has no leaf with the source span, whose words all have capitals
    mark: Any  # for each one more than the source span has
    # Summed over its two ends.
    edge_posterior: Any
    edge_function_word: Any  # a short word in lower case, which has no leaf with the source span
    edge_mark: Any  # one of the two spans has a mark there, and the other a word
    edge_case: Any  # the source span has a capital there, and this one none
    edge_sentence: Any  # a sentence ends there, and the source span is whole sentences
    within_word: Any
    # Of the whole span.
    constituent: Any  # it holds the source span's leaves and no other, as a node of the tree does
    verbatim: Any
    enclosed: Any  # it is all that a pair of brackets holds, or has its own as the source span has
    unbalanced: Any
    part_of_bracket: Any  # it is some of what a pair holds, and the source span is in none
    longer: Any  # the logarithm of its letters over the source span's, beyond the sentences' ratio
    shorter: Any


# Chosen on the dev halves of the sets of `experiments/projection.py`, for all languages alike.
WEIGHTS = SpanTerms(
    word=-0.1,
    posterior_in=1.4,
    posterior_out=-2.4,
    copy_in=2.2,
    copy_out=-2.0,
    lower_case=-0.8,
    mark=-0.4,
    edge_posterior=2.0,
    edge_function_word=-1.0,
    edge_mark=-1.5,
    edge_case=-1.3,
    edge_sentence=2.4,
    within_word=-2.6,
    constituent=0.8,
    verbatim=4.0,
    enclosed=4.4,
    unbalanced=-3.0,
    part_of_bracket=-2.7,
    longer=-0.8,
    shorter=-3.6,
)


class Candidates(NamedTuple):
    """Target spans for one source span."""

    starts: np.ndarray
    stops: np.ndarray
    scores: np.ndarray
    support: np.ndarray  # the surest link or copy of each, from 0 to 1


class Evidence:
    """One pair's links and wording, from which its candidate target spans are scored."""

    def __init__(self, pair: Aligned, source: Atoms, target: Atoms) -> None:
        self.shape = len(source.words), len(target.words)
        self.source, self.target = Wording.of(source), Wording.of(target)
        self._counts = Counter(self.source.forms)
        self.links = AtomLinks(pair, source, target)

    def _copies(self, span: Span) -> tuple[np.ndarray, np.ndarray]:
        """Mask the target words that are copied from a source span, and those from outside it.

        Marks and short words in lower case are left out, as they often match by chance.
        """
        own = set(self.source.forms[slice(*span)])
        forms, is_telling = self.target.forms, self.target.is_telling
        inside = np.fromiter(map(own.__contains__, forms), bool, len(forms))
        anywhere = np.fromiter(map(self._counts.__contains__, forms), bool, len(forms))
        return is_telling & inside, is_telling & anywhere & ~inside

    def candidates(self, span: Span) -> Candidates:
        """Score the spans that hold a word which has anything to do with a source span."""
        starts, stops, terms, support = self.described(span)
        return Candidates(starts, stops, np.column_stack(terms) @ np.array(WEIGHTS), support)

    def described(self, span: Span) -> tuple[np.ndarray, np.ndarray, SpanTerms, np.ndarray]:
        """Do as `candidates`, but give the terms of the scores."""
        a, b = span
        source, target = self.source, self.target
        inside = np.array(self.links.sums(a, b))
        posterior_in, link_in, leaf_in = inside.clip(0, 1)
        posterior_out, link_out, leaf_out = (np.array(self.links.totals) - inside).clip(0, 1)
        copy_in, copy_out = self._copies(span)
        support = np.maximum.reduce([link_in, posterior_in, copy_in * (1 - link_out)])
        u, v = _spans_round(np.maximum(support, copy_in), link_out * (1 - link_in))

        def total(values: np.ndarray) -> np.ndarray:
            sums = np.append(0, values.cumsum())
            return sums[v] - sums[u]

        def edges(values: np.ndarray) -> np.ndarray:
            return np.add(values[u], values[v - 1], dtype=float)

        def either(first: np.ndarray, last: np.ndarray) -> np.ndarray:
            return np.add(first, last, dtype=float)

        is_name = source.case[a:b].max() > 0 <= source.case[a:b].min()
        is_lower = target.case < 0
        foreign_leaves = total(leaf_out * (1 - leaf_in))
        enclosed, encloses = target.is_enclosed(u, v), target.encloses(u, v)
        is_balanced = target.bracket[u] == target.bracket[v]
        scale = max(source.letters.sum(), 1) / max(target.letters.sum(), 1)
        stretch = np.log((scale * total(target.letters) + 2) / (source.letters[a:b].sum() + 2))
        verbatim = v - u == b - a
        verbatim[verbatim] = [
            target.forms[start : start + b - a] == source.forms[a:b] for start in u[verbatim]
        ]
        terms = SpanTerms(
            word=v - u,
            posterior_in=total(posterior_in),
            posterior_out=total(posterior_out),
            copy_in=total(copy_in),
            copy_out=total(copy_out),
            lower_case=total(is_name * is_lower * (1 - leaf_in)),
            mark=(total(target.is_mark) - source.is_mark[a:b].sum()).clip(0),
            edge_posterior=edges(posterior_in),
            edge_function_word=edges((1 - leaf_in) * is_lower * ~target.is_telling),
            edge_mark=either(
                target.is_mark[u] != source.is_mark[a],
                target.is_mark[v - 1] != source.is_mark[b - 1],
            ),
            edge_case=either(
                is_lower[u] & (source.case[a] > 0), is_lower[v - 1] & (source.case[b - 1] > 0)
            ),
            edge_sentence=either(target.between_sentences[u], target.between_sentences[v])
            * (source.between_sentences[a] & source.between_sentences[b]),
            within_word=either(target.within_word[u], target.within_word[v]),
            constituent=(total(leaf_in) >= max(leaf_in.sum() - _FAINT, _FAINT))
            & (foreign_leaves < _FAINT),
            verbatim=verbatim,
            enclosed=encloses if source.encloses(a, b) else enclosed,
            unbalanced=~is_balanced & (source.bracket[a] == source.bracket[b]),
            part_of_bracket=is_balanced
            & (target.bracket[u] > 0)
            & ~enclosed
            & (source.bracket[a] == 0),
            longer=stretch.clip(0),
            shorter=(-stretch).clip(0),
        )
        surest = np.maximum.reduceat(np.append(support, 0), np.column_stack([u, v]).ravel())[::2]
        return u, v, terms, surest


def _spans_round(inside: np.ndarray, outside: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """List the starts and stops of the spans that hold an atom with some weight `inside`.

    In a long sentence, only the edges are kept that take in the most, less what lies `outside`.
    """
    is_anchor = inside >= _FAINT
    near = np.flatnonzero(np.convolve(is_anchor, np.ones(2 * _REACH + 1))[_REACH:-_REACH])
    gains = np.append(0, (inside - outside / 2 - 0.1).cumsum())
    opening = np.maximum.accumulate(gains[::-1])[::-1][near + 1] - gains[near]
    closing = gains[near + 1] - np.minimum.accumulate(gains)[near]
    starts, lasts = (
        np.sort(near[np.argsort(-x, kind="stable")[:_EDGES]]) for x in (opening, closing)
    )
    anchors = np.append(0, is_anchor.cumsum())
    first, last = np.nonzero(anchors[lasts + 1] > anchors[starts, None])
    return starts[first], lasts[last] + 1
