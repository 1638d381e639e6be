"""The log-linear phrase model: an input's options, and the features of paths through them.

The model is that of Zens et al. (2004, section 2) and Zhang, Zens and Ney (2007, equation 4). It
adds lexicalised orientations (Tillmann 2004), a pair's rarity, and the weight of reordering rules.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from itg_torch.formats.lattices import Lattice
from itg_torch.formats.moses import as_keys, unescape
from itg_torch.formats.orientations import Reordering
from itg_torch.runtime.arrays import offsets_of
from itg_torch.search.lattices import distances
from itg_torch.translate.decode.phrase import options
from itg_torch.translate.decode.phrase.beam_search import Spans
from itg_torch.translate.decode.phrase.features import Layout
from itg_torch.translate.decode.phrase.options import (
    AFTER,
    BEFORE,
    BLOCK_BEFORE,
    CLASSES,
    WORDS,
    Options,
)
from itg_torch.translate.decode.phrase.orders import jumps_of, to_blocks
from itg_torch.translate.lm import automaton
from itg_torch.translate.lm.automaton import Language
from itg_torch.translate.lm.model import LanguageModel
from itg_torch.translate.phrases.phrase_pairs import START, STOP
from itg_torch.translate.phrases.table import PhraseTable
from itg_torch.translate.phrases.templates import Templates

_LEXICAL = [1, 3]  # the lexical weights among the translation scores
_RANGE = np.arange(2)
_COPYING = -100.0


class Phrases(NamedTuple):
    """The translation options for the distinct source phrases of an input."""

    source: np.ndarray  # the number of the source phrase
    target: np.ndarray  # in the numbers of `PhraseTable.numbers`
    masks: np.ndarray
    features: np.ndarray
    orientations: np.ndarray
    entry: np.ndarray  # of the table, or -1


class Choices(NamedTuple):
    """All that a search can choose from."""

    phrases: Phrases
    options: Options
    spans: Spans
    arcs: np.ndarray  # (spans, longest) in the lattice, padded with -1
    features: np.ndarray  # (spans, 2) of those arcs


class Weighted(NamedTuple):
    weights: np.ndarray
    limit: int  # of options for each source phrase
    languages: tuple[Language, Language]
    table: options.Table


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    _, first, which = np.unique(as_keys(rows), return_index=True, return_inverse=True)
    return rows[first], which


@dataclass(frozen=True)
class PhraseModel:
    table: PhraseTable
    words: LanguageModel
    classes: LanguageModel | None = None  # or, with no `word_classes`, a second model of words
    word_classes: np.ndarray | None = None  # of each word of the table
    templates: Templates | None = None
    reorderings: Sequence[Reordering] = ()

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.table.features.shape[1] - 1, [table.size for table in self.reorderings])

    @cached_property
    def spellings(self) -> list[str]:
        return list(map(unescape, self.table.words))

    @cached_property
    def _numbers(self) -> np.ndarray:
        """(2, words) the number of each of the table's words in each language model."""
        words = self.words.numbers(self.spellings)
        if self.classes is None or self.word_classes is None:
            return np.stack(
                [words, self.classes.numbers(self.spellings) if self.classes else words]
            )
        names = self.classes.numbers(map(str, range(self.word_classes.max() + 1)))
        return np.stack([words, names[self.word_classes]])

    def weighted(self, weights: np.ndarray, limit: int) -> Weighted:
        words, classes = (
            Language(
                model.automaton,
                float(weights[self.layout.place[name]][0]) * math.log(10),
                model.start,
                model.end,
            )
            for model, name in ((self.words, "LM0"), (self.classes or self.words, "LM1"))
        )
        entries = self.table.target, self.table.pad, self.table.features
        used = weights[: self.layout.place["WordPenalty0"].stop]
        table = options.Table(*entries, used, self._numbers, np.zeros(len(self.table.target)))
        classes = classes if self.classes else classes._replace(weight=0.0)
        return Weighted(weights, limit, (words, classes), table)

    def rule_scores(self) -> np.ndarray:
        return np.log([self.table.straight[0], 1 - self.table.straight[0]])

    def _candidates(self, sources: np.ndarray, weighted: Weighted) -> Phrases:
        """List the translations of padded source phrases. A word with no entry is copied."""
        table = self.table
        pad = self.table.pad
        entry, row = options.best_entries(
            weighted.table, weighted.languages, table.look_up(sources), weighted.limit
        )
        alone = (sources[:, 1:] == pad).all(1)
        alone[row] = False
        copied = np.flatnonzero(alone)
        words = sources[alone]
        flat = (
            np.zeros((len(copied), table.features.shape[1])),
            np.full((len(copied), 8), -math.log(4)),
        )
        listed = (
            part[entry] for part in (table.target, table.masks, table.features, table.orientations)
        )
        groups = [
            (row, *listed, entry),
            (copied, words, 1 * (words != pad), *flat, np.full(len(copied), -1)),
        ]
        if self.templates is not None:
            templates = self.templates.table
            entry, row, target, lexical = self.templates.fill(sources, pad)
            features = templates.features[entry]
            features[:, _LEXICAL] = lexical
            groups.append(
                (
                    row,
                    target,
                    templates.masks[entry],
                    features,
                    templates.orientations[entry],
                    np.full(len(entry), -1),
                )
            )
        group = np.repeat(np.arange(len(groups)), [len(part[0]) for part in groups])
        phrases = Phrases(*map(np.concatenate, zip(*groups, strict=True)))
        sizes = (phrases.target != pad).sum(1)
        more = [-sizes, np.ones(len(sizes)), group == 2, _COPYING * (group == 1)]
        return phrases._replace(features=np.column_stack([phrases.features, *more]))

    def _options(
        self, phrases: Phrases, spellings: Sequence[str], weighted: Weighted
    ) -> tuple[Phrases, Options]:
        """Keep the most promising translations of each source phrase."""
        size = len(self.table.words)
        target = phrases.target
        weights, limit, languages, _ = weighted
        words = self._numbers.take(target, 1, mode="clip")
        if (new := target >= size).any():
            words[WORDS, new] = self.words.numbers(spellings)[target[new] - size]
            words[CLASSES, new] = (self.classes or self.words).unknown
            if self.classes is not None and self.word_classes is None:
                words[CLASSES, new] = self.classes.numbers(spellings)[target[new] - size]
        length = (target != self.table.pad).sum(1)
        score = (phrases.features * weights[self.layout.of_phrase]).sum(1)
        future_cost = score + options.score_alone(languages, words, length)
        order = np.lexsort((-future_cost, phrases.source))
        source = phrases.source[order]
        order = order[np.arange(len(order)) - np.searchsorted(source, source) < limit]
        phrases = Phrases._make(part[order] for part in phrases)
        words = words.take(order, 1)
        orientations = self._orientations(phrases, weights)
        return phrases, Options(
            words, length[order], score[order], future_cost[order], orientations
        )

    @property
    def hierarchical(self) -> bool:
        """Whether a reordering table scores against blocks (Galley and Manning 2008)."""
        return any(table.hierarchical for table in self.reorderings)

    def _orientations(self, phrases: Phrases, weights: np.ndarray) -> np.ndarray:
        """Weigh `Options.orientations`. Moses's tables do not score the sentence's end."""
        own = phrases.orientations * weights[self.layout.place["Orientation0"]]
        scores = np.hstack([own, own[:, AFTER:], np.zeros((len(own), 8 * self.hierarchical))])
        for name, table in zip(self.layout.reorderings, self.reorderings, strict=True):
            first = BLOCK_BEFORE if table.hierarchical else BEFORE
            by_column = np.append(weights[self.layout.place[name]], 0)[table.features]
            scores[:, first : first + 8] += table.scores[phrases.entry] * by_column
        return scores

    def choices(
        self, lattice: Lattice, weighted: Weighted, most_nodes: int | None = None
    ) -> Choices:
        """Match the table with a lattice. A phrase of several arcs may jump `most_nodes` nodes."""
        table = self.table
        labels = lattice.labels
        numbers = table.numbers(labels)
        single = np.full((len(lattice.word), table.source.shape[1]), -1)
        single[:, 0] = np.arange(len(single))
        paths = [single, table.matches(lattice, numbers)]
        if self.templates is not None:
            paths.append(self.templates.table.matches(lattice, self.templates.classes_of(numbers)))
        arcs = _distinct(np.concatenate(paths))[0]
        if most_nodes is not None:
            jumped = lattice.stop[arcs.max(1)] - lattice.start[arcs[:, 0]]
            arcs = arcs[(jumped <= most_nodes) | (arcs[:, 1:] < 0).all(1)]
        sources, source = _distinct(np.append(numbers, table.pad)[arcs])
        phrases, options = self._options(self._candidates(sources, weighted), labels, weighted)
        bounds = np.searchsorted(phrases.source, source[:, None] + _RANGE)
        nodes = np.column_stack([lattice.start[arcs[:, 0]], lattice.stop[arcs.max(1)]])
        size = lattice.level[-1] + 1
        place = lattice.level[nodes] @ [size, 1]
        order = np.argsort(place, kind="stable")
        order = order[bounds[order, START] < bounds[order, STOP]]
        ranges = np.searchsorted(place[order], np.arange(size**2).reshape(size, size, 1) + _RANGE)
        arcs = arcs[order]
        features = np.append(lattice.scores, [[0, 0]], 0)[arcs].sum(1)
        score = (features * weighted.weights[self.layout.of_arcs]).sum(1)
        widest = int(np.diff(lattice.level[nodes]).max())
        spans = Spans(
            ranges, nodes[order], bounds[order], score, lattice.level, widest, distances(lattice)
        )
        return Choices(phrases, options, spans, arcs, features)

    def features(
        self, choices: Choices, span: np.ndarray, option: np.ndarray, early: bool = False
    ) -> np.ndarray:
        """Compute the (paths, features) values of (paths, steps) spans and options, padded with -1.

        An `early` distortion cost (Moore and Quirk 2007) adds up to one more jump, to the end.
        """
        phrases, options, spans, *_ = choices
        used = span >= 0
        n = spans.level[-1]
        out = np.zeros((len(span), self.layout.size))
        out[:, self.layout.of_phrase] = (phrases.features[option] * used[..., None]).sum(1)
        out[:, self.layout.of_arcs] = (choices.features[span] * used[..., None]).sum(1)
        real = np.arange(options.words.shape[2]) < (options.length[option] * used)[..., None]
        for which, (name, model) in enumerate((("LM0", self.words), ("LM1", self.classes))):
            if model is not None:
                tokens = options.words[which, option][real]
                offsets = offsets_of(real.sum((1, 2)))
                scores = automaton.score_sentences(
                    model.automaton, tokens, offsets, model.start, model.end
                )
                out[:, self.layout.place[name].start] = scores * math.log(10)
        # With a phrase before the sentence and one after it, each step has a predecessor.
        levels = np.tile([n, n + 1], (len(span), span.shape[1] + 2, 1))
        levels[:, 0] = (-1, 0)
        levels[:, 1:-1][used] = spans.level[spans.nodes[span[used]]]
        start, stop = levels[..., START], levels[..., STOP]
        jump = start[:, 1:] - stop[:, :-1]
        orientation = np.where(jump >= 0, 1 * (jump > 0), 2 + (stop[:, 1:] != start[:, :-1]))
        out[:, self.layout.place["Distortion0"].start] = -jumps_of(spans, span, early)
        rules = self.rule_scores()[orientation[:, 1:-1] // 2]
        out[:, self.layout.place["Inversion0"].start] = (rules * used[:, 1:]).sum(1)
        taken = np.concatenate(
            [side[..., None] == np.arange(4) for side in (orientation[:, :-1], orientation[:, 1:])],
            2,
        )
        out[:, self.layout.place["Orientation0"]] = (
            phrases.orientations[option] * (taken & used[..., None])
        ).sum(1)
        has_next = np.pad(used[:, 1:], ((0, 0), (0, 1)))
        for name, table in zip(self.layout.reorderings, self.reorderings, strict=True):
            sides = orientation[:, :-1], orientation[:, 1:]
            sides = to_blocks(levels[:, 1:-1], used) if table.hierarchical else sides
            for first, side, is_scored in zip(
                (BEFORE, AFTER), sides, (used, has_next), strict=True
            ):
                values = table.scores[phrases.entry[option], first + side] * is_scored
                which = table.features[first + side, None] == np.arange(table.size)
                out[:, self.layout.place[name]] += (values[..., None] * which).sum(1, np.float64)
        return out
