"""LITG and BLITG (Zhang and Gildea 2006b, sections 2.1 and 2.2): ITGs with head words.

A head either stops, as a leaf, or takes a modifier by one of four rules: straight or inverted, with
the head first or second. As in section 3.1, a head's own counts c get the weight
c / (c + smoothing), and the rules of any head the rest. Rare words fraction one unknown token.

Departures from the paper:

- Its nonterminals A, B and C are one. A constituent with no source word has the head ε.
- The back-off has one more level. The rules of any head, and BLITG's root, back off to the plain
  SITG's rules with a modifier drawn from the unigrams, so that an unseen modifier can attach.
- Translations back off through the shared lexicon's stems and spellings to unigrams, not to a
  uniform distribution.
- LITG prunes its heads as well as its cells. A word pair is a head only if its odds are within the
  square root of the beam of the best in its row, or of the best in its column.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.sparse import csr_array

from itg_torch.align.grammars.labelled import Entries, LabelledGrammar, Pairs
from itg_torch.align.grammars.sitg import likeliest
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.stage import Tables
from itg_torch.formats.grammars import (
    Binary,
    Rule,
    Unary,
    escaped,
)

# A head's rules are 2 * inverted + (1 if the head is the second child), and then to stop.
_STOP = 4
_RULE = np.arange(_STOP + 1)
_ANY = "X(*)"


def _by_orientation(rules: np.ndarray) -> np.ndarray:
    """Reshape (..., 4) rules to `Tables.binary`."""
    return np.stack([rules[..., :2], rules[..., 2:_STOP]])


def _binary(rule: int, head: str, modifier: str, weight: float) -> Binary:
    inverted, is_second = divmod(rule, 2)
    first, second = (modifier, head) if is_second else (head, modifier)
    return Binary(head, inverted, first, second, weight)


def _common(settings: Settings, lexicon: Lexicon, side: int) -> int:
    """Count the words that are not rare.

    That count numbers the unknown token, and the next one ε.
    """
    return int(np.count_nonzero(lexicon.vocabularies[side].frequency > settings.grammar.rare))


class _Lexicalised(LabelledGrammar):
    has_heads = True

    def _new_symbols(self, lexicon: Lexicon, places: Sequence[np.ndarray], side: int) -> np.ndarray:
        """Renumber the common words, the unknown token and ε for a larger lexicon."""
        unknown = _common(self.settings, lexicon, side)
        common = places[side][: _common(self.settings, self.lexicon, side)]
        return np.append(np.minimum(common, unknown), [unknown, unknown + 1])

    @cached_property
    def _unknown(self) -> tuple[int, int]:
        return _common(self.settings, self.lexicon, 0), _common(self.settings, self.lexicon, 1)

    def _symbols(self, words: np.ndarray, side: int) -> np.ndarray:
        """Map (pairs, words) to their tokens, and append ε to each row."""
        tokens = np.minimum(words, self._unknown[side]).astype(np.int64)
        return np.pad(tokens, ((0, 0), (0, 1)), constant_values=self._unknown[side] + 1)

    def _names(self, side: int) -> list[str]:
        """Return the tokens as they are printed."""
        words = self.lexicon.vocabularies[side].words[: self._unknown[side]]
        return [*map(escaped, words), "?", "ε"]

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

    distribution = "LITG"

    @classmethod
    def start(cls, settings: Settings, lexicon: Lexicon) -> Self:
        shape = _common(settings, lexicon, 0) + 2, (_common(settings, lexicon, 1) + 2) * len(_RULE)
        return cls(
            settings,
            lexicon,
            {**super().start(settings, lexicon).parameters, "heads": csr_array(shape)},
        )

    def moved(self, name: str, entries: Any, lexicon: Lexicon, places: Sequence[np.ndarray]) -> Any:
        source, target = (self._new_symbols(lexicon, places, side) for side in range(2))
        symbol, rule = np.divmod(entries.col, len(_RULE))
        shape = source[-1] + 1, (target[-1] + 1) * len(_RULE)
        return source[entries.row], target[symbol] * len(_RULE) + rule, shape

    @cached_property
    def _any_head(self) -> np.ndarray:
        counts = self.tables["heads"].by_column.reshape(-1, len(_RULE)).sum(0)
        return self._smoothed(counts, counts.sum(), self._plain_rules)

    def _places(self, pairs: Pairs) -> tuple[np.ndarray, np.ndarray]:
        """Return the table's rows and columns for (pairs, n + 1, m + 1, 5) rules."""
        rows, columns = self._symbols(pairs.source, 0), self._symbols(pairs.target, 1)
        return rows[:, :, None, None], columns[:, None, :, None] * len(_RULE) + _RULE

    def weigh(self, pairs: Pairs) -> Tables:
        """Weigh the rules.

        A leaf pays for drawing its head, which happens once: as the root or a modifier.
        """
        odds = pairs.odds
        best = np.minimum(odds.max(1, keepdims=True), odds.max(2, keepdims=True))
        counts = self.tables["heads"][self._places(pairs)]
        rules = self._smoothed(counts, counts.sum(3, keepdims=True), self._any_head)
        stop = rules[..., _STOP]
        stop[:, -1] = stop[:, -1, -1:]
        leaf = stop * pairs.counts / (self.leaf_total + 1e-3)
        leaf[:, :-1, :-1] *= odds >= best * self.settings.grammar.beam**0.5
        return Tables(leaf, _by_orientation(rules), np.ones(1))

    def tally(self, pairs: Pairs, counts: Tables) -> dict[str, Entries]:
        stops = counts.leaf.copy()
        stops[:, -1] = 0
        stops[:, -1, -1] = counts.leaf[:, -1].sum(1)
        rules = np.concatenate([*counts.binary, stops[..., None]], 3)
        return {"heads": (*self._places(pairs), rules)}

    def rules(self, least: float) -> Iterator[Rule]:
        """List the rules.

        X draws a head, and those rarer than `least` are printed as one, X(*/*).
        """
        source, target = self._names(0), self._names(1)
        table = self.parameters["heads"][:, _STOP :: len(_RULE)].tocoo()
        usage = table.data / max(table.data.sum(), 1e-300)
        listed = likeliest(usage, least)
        rows, columns = table.row[listed], table.col[listed]
        counts = self.tables["heads"][rows[:, None], columns[:, None] * len(_RULE) + _RULE]
        weights = self._smoothed(counts, counts.sum(1, keepdims=True), self._any_head)
        heads = [f"{source[i]}/{target[j]}" for i, j in zip(rows, columns, strict=True)]
        heads = ["*/*", *("ε/*" if head == "ε/ε" else head for head in heads)]
        for head, fraction in zip(heads, [1 - usage[listed].sum(), *usage[listed]], strict=True):
            yield Unary("X", f"X({head})", max(fraction, 0))
        for head, weight in zip(heads, [self._any_head, *weights], strict=True):
            yield from (_binary(rule, f"X({head})", "X", weight[rule]) for rule in range(_STOP))
            yield Unary(f"X({head})", head, weight[_STOP])


class Blitg(_Lexicalised):
    """A head is a source word, which generates its modifiers, and at its leaf its translation."""

    distribution = "BLITG"

    @classmethod
    def start(cls, settings: Settings, lexicon: Lexicon) -> Self:
        size = _common(settings, lexicon, 0) + 2
        tables = {
            "attach": csr_array((size, _STOP * size)),
            "stop": csr_array((size, 1)),
            "root": csr_array((1, size)),
        }
        return cls(settings, lexicon, {**super().start(settings, lexicon).parameters, **tables})

    def moved(self, name: str, entries: Any, lexicon: Lexicon, places: Sequence[np.ndarray]) -> Any:
        symbols = self._new_symbols(lexicon, places, 0)
        size = symbols[-1] + 1
        rows, height = (entries.row, 1) if name == "root" else (symbols[entries.row], size)
        if name == "stop":
            return rows, entries.col, (height, 1)
        rule, symbol = np.divmod(entries.col, len(symbols))
        return (
            rows,
            rule * size + symbols[symbol],
            (height, entries.shape[1] // len(symbols) * size),
        )

    @cached_property
    def _any_head(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each token's frequency, and the rules of any head: (4, tokens) to attach, to stop, and
        the root.
        """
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

    def _places(self, heads: np.ndarray, modifiers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the table's rows and columns for (..., heads, modifiers, 4) rules."""
        columns = modifiers[..., None, :, None] + _RULE[:_STOP] * (self._unknown[0] + 2)
        return heads[..., :, None, None], columns

    def _own_rules(self, heads: np.ndarray, modifiers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return some heads' probabilities to attach, as (..., heads, modifiers, 4), and to
        stop.
        """
        _, attach, stop, _ = self._any_head
        stops = self.tables["stop"].totals[heads]
        totals = self.tables["attach"].totals[heads] + stops
        counts = self.tables["attach"][self._places(heads, modifiers)]
        attach = self._smoothed(counts, totals[..., None, None], attach.T[modifiers[..., None, :]])
        return attach, self._smoothed(stops, totals, stop)

    def weigh(self, pairs: Pairs) -> Tables:
        symbols = self._symbols(pairs.source, 0)
        frequency, _, _, root = self._any_head
        attach, stop = self._own_rules(symbols, symbols)
        # The token's count divides, so a rare word also pays for being that one among the unknown.
        leaf = pairs.counts * (stop / frequency[symbols])[..., None]
        return Tables(leaf, _by_orientation(attach), root[symbols])

    def tally(self, pairs: Pairs, counts: Tables) -> dict[str, Entries]:
        symbols = self._symbols(pairs.source, 0)
        return {
            "attach": (*self._places(symbols, symbols), np.concatenate([*counts.binary], 3)),
            "stop": (symbols, 0, counts.leaf.sum(2)),
            "root": (0, symbols, counts.root),
        }

    def rules(self, least: float) -> Iterator[Rule]:
        """List the rules.

        One that is used less than `least` of the time joins that of any modifier, X(*).
        """
        tokens = self._names(0)
        names = [f"X({token})" for token in tokens]
        root = self._any_head[3]
        usage = self.tables["stop"].totals / max(self.tables["stop"].totals.sum(), 1e-300)
        heads = likeliest(usage, least)
        yield Unary("S", _ANY, np.delete(root, heads).sum())
        yield from (Unary("S", names[head], root[head]) for head in heads)
        _, attach, stop, _ = self._any_head
        for inverted, weight in enumerate(attach.reshape(2, -1).sum(1)):
            yield Binary(_ANY, inverted, _ANY, _ANY, weight)
        yield Unary(_ANY, "*/*", float(stop))
        for head in heads:
            attach, stop = (x[0] for x in self._own_rules(head[None], np.arange(len(tokens))))
            for rule, weights in enumerate(attach.T):
                listed = likeliest(weights, least / usage[head])
                yield _binary(rule, names[head], _ANY, np.delete(weights, listed).sum())
                yield from (_binary(rule, names[head], names[at], weights[at]) for at in listed)
            yield Unary(names[head], f"{tokens[head]}/*", float(stop))
