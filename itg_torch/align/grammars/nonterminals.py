"""A stochastic ITG with K nonterminals (Sánchez and Benedí 2006, section 3).

A nonterminal rewrites as [B C], <B C>, x/y, x/ε or ε/y. The paper gives each lexical rule a
probability of its own. Here they are factored, to K |V| parameters in place of K |V| |T|: a
nonterminal has a distribution over the source word, and the shared lexicon translates that.

    p(A -> x/y) = p(A -> x/*) p(y | x)

Each distribution over words also backs off to unigrams, so that any pair parses. Rules for word
pairs, as the paper has them, exist only if a person gave them, and add to the factored ones.
"""

import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from itg_torch.align.grammars.labelled import Entries, LabelledGrammar, Pairs
from itg_torch.align.grammars.sitg import likeliest
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.stage import Tables
from itg_torch.corpus.normalisation import normalise
from itg_torch.formats.grammars import (
    LINKED,
    SOURCE_ONLY,
    TARGET_ONLY,
    Binary,
    Lexical,
    Rule,
    WordPair,
)
from itg_torch.runtime.errors import counted

_KINDS = ("linked", "source_only", "target_only")
_UNPRUNED_LENGTH = 15


def names_in(rules: Sequence[Rule]) -> list[str]:
    return list(dict.fromkeys(rule.parent for rule in rules))


class NonterminalGrammar(LabelledGrammar):
    """An SITG whose tables have a row for each nonterminal.

    `any` counts the lexical rules of any word.
    """

    takes_rules = True
    distribution = "SITG"

    @classmethod
    def start(cls, settings: Settings, lexicon: Lexicon) -> Self:
        """Start from random rules, mostly straight, that make as many leaves as binary nodes."""
        size = len(settings.grammar.names)
        rng = np.random.default_rng(settings.grammar.seed)
        binary = rng.exponential(size=(size, 2, size * size)) ** 2
        binary *= np.array([[0.45], [0.05]]) / binary.sum(2, keepdims=True)
        lexical = rng.uniform(0.5, 1.5, (size, 3)) * [0.4, 0.05, 0.05]
        source, target = (len(side.words) + 1 for side in lexicon.vocabularies)
        tables = {
            k: csr_array((size, width))
            for k, width in zip(_KINDS, (source, source, target), strict=True)
        }
        tables |= {"binary": csr_array(binary.reshape(size, -1)), "any": csr_array(lexical)}
        return cls(settings, lexicon, {**super().start(settings, lexicon).parameters, **tables})

    @cached_property
    def _pairs_shape(self) -> tuple[int, int]:
        """The shape of the table of word pairs, which only a grammar with such rules has."""
        source, target = (len(side.words) + 1 for side in self.lexicon.vocabularies)
        return len(self.settings.grammar.names), source * target

    @property
    def unpruned_length(self) -> int:
        """Short pairs may go unpruned, as pruning follows the lexicon, which given word pairs may
        contradict.
        """
        return _UNPRUNED_LENGTH if "pairs" in self.tables else 0

    def _pair_column(self, source: Any, target: Any) -> Any:
        return np.asarray(source, np.int64) * (len(self.lexicon.vocabularies[1].words) + 1) + target

    def moved(self, name: str, entries: Any, lexicon: Lexicon, places: Sequence[np.ndarray]) -> Any:
        sizes = [len(side.words) + 1 for side in lexicon.vocabularies]
        source, target = (np.append(new, size - 1) for new, size in zip(places, sizes, strict=True))
        if name == "pairs":
            i, j = np.divmod(entries.col, len(target))
            columns, width = source[i].astype(np.int64) * sizes[1] + target[j], sizes[0] * sizes[1]
        elif name in _KINDS:
            side = int(name == _KINDS[-1])
            columns, width = (source, target)[side][entries.col], sizes[side]
        else:
            columns, width = entries.col, entries.shape[1]
        return entries.row, columns, (entries.shape[0], width)

    def restored(self, state: Mapping[str, Any]) -> Self:
        pairs = {"pairs": csr_array(self._pairs_shape)} if "pairs" in state else {}
        return LabelledGrammar.restored(
            replace(self, parameters={**self.parameters, **pairs}), state
        )

    def with_rules(self, rules: Sequence[Rule]) -> Self:
        """Start from rules that the user gave. One for a word that the text lacks is left out."""
        number = {name: index for index, name in enumerate(self.settings.grammar.names)}
        words = [{w: i for i, w in enumerate(side.words)} for side in self.lexicon.vocabularies]

        def place(rule: Rule) -> tuple[str, int]:
            if isinstance(rule, Binary):
                first = rule.inverted * len(number) + number[rule.first]
                return "binary", first * len(number) + number[rule.second]
            if isinstance(rule, WordPair):
                source, target = words[0][normalise(rule.source)], words[1][normalise(rule.target)]
                return "pairs", int(self._pair_column(source, target))
            assert isinstance(rule, Lexical)
            if rule.word is None:
                return "any", rule.kind
            return _KINDS[rule.kind], words[rule.kind == TARGET_ONLY][normalise(rule.word)]

        entries = defaultdict(list)
        totals = np.full(len(number), 1e-300)
        for rule in rules:
            with suppress(KeyError):
                name, column = place(rule)
                entries[name].append((rule.weight, number[rule.parent], column))
                totals[number[rule.parent]] += rule.weight
        if unused := len(rules) - sum(map(len, entries.values())):
            logging.getLogger(__name__).warning(
                f"left out {counted(unused, 'rule')} for words that are not in the text."
            )
        shapes = {name: self.parameters[name].shape for name in ("binary", "any", *_KINDS)}
        shapes |= {"pairs": self._pairs_shape} if "pairs" in entries else {}
        tables = {name: csr_array(shape) for name, shape in shapes.items()}
        for name, listed in entries.items():
            weights, rows, columns = map(np.array, zip(*listed, strict=True))
            weights = weights / totals[rows]
            kept = weights > 1e-20
            tables[name] = csr_array((weights[kept], (rows[kept], columns[kept])), shapes[name])
        return type(self)(self.settings, self.lexicon, {**self.parameters, **tables})

    def maximise(self, lexicon: Lexicon, counts: dict[str, Any]) -> Self:
        """Do the M-step.

        Each kind of lexical rule keeps a few counts for any word, so every pair parses.
        """
        if counts:
            used = np.stack([counts[kind].sum(1) for kind in _KINDS], 1)
            spare = self.settings.grammar.smoothing * np.minimum(used, 100)
            counts["any"] = csr_array(spare * (spare > 1e-20))
        return super().maximise(lexicon, counts)

    @cached_property
    def _totals(self) -> np.ndarray:
        return np.maximum(sum(table.totals for table in self.tables.values()), 1e-300)

    @cached_property
    def _shared(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """The binary rules, the rules of any word, and each kind's distribution over words."""
        size = len(self._totals)
        lexicon = self.lexicon
        floor = self.settings.lexicon.backoff
        binary, lexical = (
            self.parameters[k].toarray() / self._totals[:, None] for k in ("binary", "any")
        )
        words = [counts + floor for counts in (np.append(lexicon.linked[0], 0), *lexicon.unlinked)]
        return (
            binary.reshape(size, 2, size, size),
            lexical,
            [counts / counts.sum() for counts in words],
        )

    def _pair_places(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """Return the table's rows and columns for (pairs, n, m, K) rules."""
        columns = self._pair_column(pairs.source[:, :, None, None], pairs.target[:, None, :, None])
        return np.arange(len(self._totals)), columns

    def _leaves(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray | float]:
        """Return `Tables.leaf`, and the part of each link's weight that comes from its own rule."""
        _, lexical, unigrams = self._shared
        labels = np.arange(len(lexical))
        linked, source_only, target_only = (
            self.tables[name][labels, words[..., None]] / self._totals
            + lexical[:, kind] * unigrams[kind][words, None]
            for kind, (name, words) in enumerate(
                zip(_KINDS, (pairs.source, pairs.source, pairs.target), strict=True)
            )
        )
        given = self.linked_counts[pairs.source] + self.settings.lexicon.backoff
        translation = pairs.counts[:, :-1, :-1] / given[..., None]
        listed: np.ndarray | float = 0.0
        if "pairs" in self.tables:
            listed = self.tables["pairs"][self._pair_places(pairs)] / self._totals
        leaf = np.zeros((*pairs.counts.shape, len(labels)))
        leaf[:, :-1, :-1] = translation[..., None] * linked[:, :, None] + listed
        leaf[:, :-1, -1] = source_only
        leaf[:, -1, :-1] = target_only
        return leaf, listed

    def weigh(self, pairs: Pairs) -> Tables:
        binary = self._shared[0]
        return Tables(self._leaves(pairs)[0], binary.swapaxes(0, 1), np.eye(len(binary))[0])

    def tally(self, pairs: Pairs, counts: Tables) -> dict[str, Entries]:
        labels = np.arange(len(counts.root))
        binary = counts.binary.swapaxes(0, 1).reshape(len(labels), -1)
        linked = counts.leaf[:, :-1, :-1]
        entries: dict[str, Entries] = {}
        if "pairs" in self.tables:
            leaf, listed = self._leaves(pairs)
            of_pairs = linked * (listed / np.maximum(leaf[:, :-1, :-1], 1e-300))
            entries["pairs"] = (*self._pair_places(pairs), of_pairs)
            linked = linked - of_pairs
        return entries | {
            "binary": (labels[:, None], np.arange(binary.shape[1]), binary),
            _KINDS[LINKED]: (labels, pairs.source[..., None], linked.sum(2)),
            _KINDS[SOURCE_ONLY]: (labels, pairs.source[..., None], counts.leaf[:, :-1, -1]),
            _KINDS[TARGET_ONLY]: (labels, pairs.target[..., None], counts.leaf[:, -1, :-1]),
        }

    def _word_pairs(self, parent: int) -> Iterator[WordPair]:
        """List every rule for a word pair, however rare, as a nonterminal may have no others."""
        source, target = (side.words for side in self.lexicon.vocabularies)
        table = self.parameters["pairs"]
        row = slice(*table.indptr[parent : parent + 2])
        weights = table.data[row] / self._totals[parent]
        for at in likeliest(weights, 0.0):
            i, j = divmod(int(table.indices[row][at]), len(target) + 1)
            if i < len(source) and j < len(target):
                yield WordPair(
                    self.settings.grammar.names[parent], source[i], target[j], weights[at]
                )

    def rules(self, least: float) -> Iterator[Rule]:
        (binary, lexical, _) = self._shared
        names = self.settings.grammar.names
        for parent, name in enumerate(names):
            for orientation, b, c in zip(*np.nonzero(binary[parent]), strict=True):
                yield Binary(
                    name, int(orientation), names[b], names[c], binary[parent, orientation, b, c]
                )
            for kind, table in enumerate(_KINDS):
                words = self.lexicon.vocabularies[kind == TARGET_ONLY].words
                row = self.parameters[table][[parent]].toarray()[0] / self._totals[parent]
                listed = likeliest(row[:-1], least)
                if rest := lexical[parent, kind] + np.delete(row, listed).sum():
                    yield Lexical(name, kind, None, rest)
                yield from (Lexical(name, kind, words[w], row[w]) for w in listed)
            if "pairs" in self.tables:
                yield from self._word_pairs(parent)
