"""A stochastic ITG with K nonterminals (Sánchez and Benedí 2006, section 3).

A nonterminal rewrites as [B C], <B C>, x/y, x/ε or ε/y. The paper gives each lexical rule a
probability of its own. Here they are factored, to K |V| parameters in place of K |V| |T|: a
nonterminal has a distribution over the source word, and the shared lexicon translates that.

    p(A -> x/y) = p(A -> x/*) p(y | x)

Each distribution over words also backs off to unigrams, so that any pair parses.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from itg_torch.chart.labelled.derivations import Derivations
from itg_torch.chart.labelled.nonterminals import Rules
from itg_torch.chart.labelled.parsing import Labelled
from itg_torch.formats.grammars import LINKED, SOURCE_ONLY, TARGET_ONLY, Binary, Lexical, Rule
from itg_torch.models.labelled import Entries, LabelledGrammar, Pair
from itg_torch.models.lexicon import Lexicon
from itg_torch.models.settings import Settings
from itg_torch.models.vocabulary import normalise

_KINDS = ("linked", "source_only", "target_only")


def names_in(rules: Sequence[Rule]) -> list[str]:
    return list(dict.fromkeys(rule.parent for rule in rules))


class NonterminalGrammar(LabelledGrammar):
    """The tables have a row for each nonterminal. `any` counts lexical rules of every word."""

    has_rules = True

    @classmethod
    def start(cls, settings: Settings, lexicon: Lexicon) -> Self:
        """Random rules, mostly straight, with as many leaves as binary nodes."""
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

    def with_rules(self, rules: Sequence[Rule]) -> Self:
        """Start from a person's rules. One for a word that the text lacks is left out."""
        number = {name: index for index, name in enumerate(self.settings.grammar.names)}
        tables = {
            name: np.zeros(self.parameters[name].shape) for name in ("binary", "any", *_KINDS)
        }
        words = [{w: i for i, w in enumerate(side.words)} for side in self.lexicon.vocabularies]
        for rule in rules:
            if isinstance(rule, Binary):
                column = (rule.inverted * len(number) + number[rule.first]) * len(number)
                tables["binary"][number[rule.parent], column + number[rule.second]] += rule.weight
            elif rule.word is None:
                tables["any"][number[rule.parent], rule.kind] += rule.weight
            elif (word := words[rule.kind == TARGET_ONLY].get(normalise(rule.word))) is not None:
                tables[_KINDS[rule.kind]][number[rule.parent], word] += rule.weight
        totals = np.maximum(sum(table.sum(1) for table in tables.values()), 1e-300)[:, None]
        sparse = {
            name: csr_array(table / totals * (table / totals > 1e-20))
            for name, table in tables.items()
        }
        return type(self)(self.settings, self.lexicon, {**self.parameters, **sparse})

    def maximise(self, lexicon: Lexicon, counts: dict[str, Any]) -> Self:
        """Each kind of lexical rule keeps a few counts for every word, so that any pair parses."""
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

    def weigh(self, pair: Pair, forest: Derivations) -> Labelled:
        binary, lexical, unigrams = self._shared
        labels = np.arange(len(binary))
        linked, source_only, target_only = (
            self.tables[name][labels, words[:, None]] / self._totals
            + lexical[:, kind] * unigrams[kind][words, None]
            for kind, (name, words) in enumerate(
                zip(_KINDS, (pair.source, pair.source, pair.target), strict=True)
            )
        )
        given = self.linked_counts[pair.source] + self.settings.lexicon.backoff
        leaf = np.zeros((*pair.counts.shape, len(labels)))
        leaf[:-1, :-1] = (pair.counts[:-1, :-1] / given[:, None])[..., None] * linked[:, None]
        leaf[:-1, -1], leaf[-1, :-1] = source_only, target_only
        return Labelled(forest, Rules(leaf, binary, (labels == 0).astype(np.float64)))

    def tally(self, pair: Pair, problem: Labelled, counts: Any) -> dict[str, Entries]:
        labels = np.arange(len(counts.root))
        binary = counts.binary.reshape(len(counts.root), -1)
        return {
            "binary": (labels[:, None], np.arange(binary.shape[1]), binary),
            _KINDS[LINKED]: (labels, pair.source[:, None], counts.leaf[:-1, :-1].sum(1)),
            _KINDS[SOURCE_ONLY]: (labels, pair.source[:, None], counts.leaf[:-1, -1]),
            _KINDS[TARGET_ONLY]: (labels, pair.target[:, None], counts.leaf[-1, :-1]),
        }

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
                listed = np.flatnonzero(row[:-1] >= least)
                yield Lexical(
                    name, kind, None, lexical[parent, kind] + np.delete(row, listed).sum()
                )
                yield from (
                    Lexical(name, kind, words[w], row[w]) for w in listed[np.argsort(-row[listed])]
                )
