"""LITG and BLITG (Zhang and Gildea 2006b, sections 2.1 and 2.2): ITGs with head words.

A head either stops, as a leaf, or takes a modifier by one of four rules: straight or inverted, with
the head first or second. As in section 3.1, a head's own counts c get the weight
c / (c + smoothing), and the rules of any head the rest. Rare words share one unknown token.

Departures from the paper:

- Its nonterminals A, B and C are one. A constituent with no source word has the head ε.
- The back-off has one more level. The rules of any head, and BLITG's root, back off to the plain
  SITG's rules with a modifier drawn from the unigrams, so that an unseen modifier can attach.
- Translations back off through the shared lexicon's stems and spellings to unigrams, not to a
  uniform distribution.
- LITG prunes its heads as well as its cells. A word pair is a head only if its odds are within the
  square root of the beam of the best in its row, or of the best in its column.
"""

from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from itg_torch.chart.labelled.derivations import Derivations
from itg_torch.chart.labelled.heads import Heads, Rules
from itg_torch.chart.labelled.parsing import Labelled
from itg_torch.jit.hash_table import ABSENT
from itg_torch.models.labelled import Entries, LabelledGrammar, Pair
from itg_torch.models.lexicon import Lexicon
from itg_torch.models.settings import Settings

_STOP = 4
_RULE = np.arange(_STOP + 1)[:, None]


def _common(settings: Settings, lexicon: Lexicon, side: int) -> int:
    """How many words are not rare. That number is the unknown token's, and the next is ε's."""
    return int(np.count_nonzero(lexicon.vocabularies[side].frequency > settings.grammar.rare))


class _Lexicalised(LabelledGrammar):
    has_heads = True

    @cached_property
    def _unknown(self) -> tuple[int, int]:
        return _common(self.settings, self.lexicon, 0), _common(self.settings, self.lexicon, 1)

    def _symbols(self, words: np.ndarray, side: int) -> np.ndarray:
        """The words' tokens, and then ε."""
        return np.append(np.minimum(words, self._unknown[side]), self._unknown[side] + 1).astype(
            np.int64
        )

    @cached_property
    def _plain_rules(self) -> np.ndarray:
        """The plain SITG's rules, with either child as likely to be the head."""
        binary = self.parameters["rules"] + [sum(self.unaligned_totals), 0]
        return np.append(np.repeat(binary / binary.sum() / 4, 2), 0.5)

    def _smoothed(self, counts: np.ndarray, total: np.ndarray, shared: np.ndarray) -> np.ndarray:
        prior = self.settings.grammar.smoothing
        return (counts + prior * shared) / (total + prior)


class Litg(_Lexicalised):
    """A head is a word pair. It is drawn from the lexicon, whatever it modifies."""

    @classmethod
    def start(cls, settings: Settings, lexicon: Lexicon) -> Self:
        shape = _common(settings, lexicon, 0) + 2, (_common(settings, lexicon, 1) + 2) * len(_RULE)
        return cls(
            settings,
            lexicon,
            {**super().start(settings, lexicon).parameters, "heads": csr_array(shape)},
        )

    @cached_property
    def _any_head(self) -> np.ndarray:
        counts = self.tables["heads"].by_column.reshape(-1, len(_RULE)).sum(0)
        return self._smoothed(counts, counts.sum(), self._plain_rules)[:, None]

    def _places(self, pair: Pair, of_leaf: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each head's row in the table, and (5, heads) its columns."""
        i, j = (np.append(positions, -1) for positions in np.nonzero(of_leaf[:-1] != ABSENT))
        return self._symbols(pair.source, 0)[i], self._symbols(pair.target, 1)[j] * len(
            _RULE
        ) + _RULE

    def weigh(self, pair: Pair, forest: Derivations) -> Labelled:
        share = pair.odds / np.minimum(pair.odds.max(0), pair.odds.max(1, keepdims=True))
        usable = np.pad(
            share >= self.settings.grammar.beam**0.5, ((0, 0), (0, 1)), constant_values=True
        )
        size = int(usable.sum()) + 1
        of_leaf = np.full(pair.counts.shape, size - 1)
        of_leaf[:-1] = np.where(usable, usable.cumsum().reshape(usable.shape) - 1, ABSENT)
        counts = self.tables["heads"][self._places(pair, of_leaf)]
        rules = self._smoothed(counts, counts.sum(0), self._any_head)
        inserted = self.unaligned_totals[1] + self.settings.lexicon.backoff
        pick = np.append(pair.counts[:-1][usable], inserted) / (self.leaf_total + 1e-3)
        leaf = rules[_STOP, of_leaf]
        leaf[-1] *= pair.counts[-1] / inserted
        heads = Heads(np.append(0, usable.sum(1).cumsum()), of_leaf, np.zeros(size, np.int64))
        return Labelled(forest, Rules(leaf, pick, rules[:_STOP, None].copy(), pick), heads)

    def tally(self, pair: Pair, problem: Labelled, counts: Any) -> dict[str, Entries]:
        assert problem.heads is not None
        rules = np.vstack([counts.attach[:, 0], counts.pick + counts.root])
        return {"heads": (*self._places(pair, problem.heads.of_leaf), rules)}


class Blitg(_Lexicalised):
    """A head is a source word, which generates its modifiers, and at its leaf its translation."""

    @classmethod
    def start(cls, settings: Settings, lexicon: Lexicon) -> Self:
        size = _common(settings, lexicon, 0) + 2
        tables = {
            "attach": csr_array((size, _STOP * size)),
            "stop": csr_array((size, 1)),
            "root": csr_array((1, size)),
        }
        return cls(settings, lexicon, {**super().start(settings, lexicon).parameters, **tables})

    @cached_property
    def _any_head(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each token's frequency, and without regard to the head: (4, tokens) rules, stop, root."""
        known = self.lexicon.vocabularies[0].frequency
        unknown = self._unknown[0]
        frequency = (
            np.append(known[:unknown], [known[unknown:].sum(), self.unaligned_totals[1]]) + 1e-3
        )
        unigram, attach, stop, root = (
            frequency / frequency.sum(),
            *map(self.tables.__getitem__, ("attach", "stop", "root")),
        )
        total = attach.totals.sum() + stop.totals.sum()
        return (
            frequency,
            self._smoothed(
                attach.by_column.reshape(_STOP, -1),
                total,
                self._plain_rules[:_STOP, None] * unigram,
            ),
            self._smoothed(stop.totals.sum(), total, self._plain_rules[_STOP]),
            self._smoothed(root.by_column, root.totals, unigram),
        )

    def _places(self, symbols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The table's rows and columns for (4, modifier, head)."""
        return symbols, _RULE[:_STOP, None] * (self._unknown[0] + 2) + symbols[:, None]

    def weigh(self, pair: Pair, forest: Derivations) -> Labelled:
        symbols = self._symbols(pair.source, 0)
        (frequency, attach, stop, root) = self._any_head
        stops = self.tables["stop"].totals[symbols]
        totals = self.tables["attach"].totals[symbols] + stops
        attach = self._smoothed(
            self.tables["attach"][self._places(symbols)], totals, attach[:, symbols, None]
        )
        # The token's count divides, so a rare word also pays for being that one among the unknown.
        leaf = pair.counts * (self._smoothed(stops, totals, stop) / frequency[symbols])[:, None]
        each = np.arange(len(symbols))
        heads = Heads(each, np.repeat(each[:, None], leaf.shape[1], 1), each)
        return Labelled(forest, Rules(leaf, np.ones(len(each)), attach, root[symbols]), heads)

    def tally(self, pair: Pair, problem: Labelled, counts: Any) -> dict[str, Entries]:
        symbols = self._symbols(pair.source, 0)
        return {
            "attach": (*self._places(symbols), counts.attach),
            "stop": (symbols, 0, counts.leaf.sum(1)),
            "root": (0, symbols, counts.root),
        }
