"""The stochastic bracketing ITG of Wu (1997, section 7), trained by inside-outside EM.

Its one nonterminal rewrites as [X X], <X X>, e/f, e/ε or ε/f. An unaligned word pays for its own
rule and for the straight node that joins it to the tree. Each alignment has one derivation,
where his grammar has many. It is the unlexicalised ITG of Zhang and Gildea (2006b, section 2).
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from itg_torch.align.encoder.join import Encoded
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.shards import Batch
from itg_torch.align.statistical.stage import Counts, Decoded, Expectation, Stage
from itg_torch.chart.forest import guided_kernel
from itg_torch.chart.forest.guided import parse_guided
from itg_torch.formats.grammars import (
    LINKED,
    SOURCE_ONLY,
    TARGET_ONLY,
    Binary,
    Lexical,
    Rule,
    WordPair,
)

_BALANCING_ROUNDS = 5


class RuleScores(NamedTuple):
    """Log-probabilities of the rules that a batch can use."""

    odds: np.ndarray  # by word pair: e/f over leaving both words unaligned
    nulls: tuple[np.ndarray, np.ndarray]  # by token
    straight: float
    inverted: float


class Sitg(Stage):
    """Short pairs get the whole chart under tic-tac-toe pruning, and longer ones a guided chart."""

    searches_exactly = has_rules = True

    @classmethod
    def for_brackets_and_rules(cls, settings: Settings) -> dict[str, Any]:
        """Hand the iterations over to the grammar of one nonterminal, in Wu's form."""
        iterations = {"iterations": settings.sitg.iterations}
        return {"model": "general", "grammar": iterations, "sitg": {"iterations": 0}}

    @classmethod
    def start(cls, settings: Settings, lexicon: Lexicon) -> Self:
        links = lexicon.linked[0].sum() + 2
        return cls(settings, lexicon, {"rules": links * np.array([0.8, 0.2])})

    def own_counts(self, lexicon: Lexicon, places: Sequence[np.ndarray]) -> Counts:
        return {"rules": self.parameters["rules"]}

    def maximise(self, lexicon: Lexicon, counts: Counts) -> Self:
        return type(self)(self.settings, lexicon, {"rules": counts["rules"] + 1e-3})

    def _lexical_rules(self, parent: str, total: float, least: float) -> Iterator[Rule]:
        """List the lexical rules, whose weights are the lexicon's counts divided by `total`."""
        source, target = (side.words for side in self.lexicon.vocabularies)
        pairs = self.lexicon.dictionary.tocoo()
        listed = likeliest(pairs.data, least * total)
        rest = self.linked_counts.sum() - pairs.data[listed].sum(dtype=np.float64)
        yield Lexical(parent, LINKED, None, max(rest, 0) / total)
        for at in listed:
            words = source[pairs.row[at]], target[pairs.col[at]]
            yield WordPair(parent, *words, float(pairs.data[at]) / total)
        sides = zip(
            (SOURCE_ONLY, TARGET_ONLY), (source, target), self.lexicon.unlinked, strict=True
        )
        for kind, spelt, counts in sides:
            listed = likeliest(counts, least * total)
            yield Lexical(parent, kind, None, np.delete(counts, listed).sum() / total)
            yield from (Lexical(parent, kind, spelt[at], counts[at] / total) for at in listed)

    def rules(self, least: float) -> Iterator[Rule]:
        binary = self.parameters["rules"] + [sum(self.unaligned_totals), 0]
        total = self.leaf_total + binary.sum()
        for inverted, count in enumerate(binary):
            yield Binary("S", inverted, "S", "S", count / total)
        yield from self._lexical_rules("S", total, least)

    def _probabilities(self, batch: Batch, side: int) -> np.ndarray:
        """Return each token's unigram probability."""
        vocabulary = self.lexicon.vocabularies[side]
        return np.append(vocabulary.frequency, 1)[batch.sides[side].indices] / vocabulary.tokens

    def log_unigrams(self, batch: Batch) -> np.ndarray:
        """Return each pair's log-probability under unigram models."""
        return _by_pair(batch, [np.log(self._probabilities(batch, side)) for side in range(2)])

    @cached_property
    def linked_counts(self) -> np.ndarray:
        return np.append(self.lexicon.linked[0], 0)

    @cached_property
    def unaligned_totals(self) -> list[float]:
        return [float(counts.sum()) for counts in self.lexicon.unlinked]

    @cached_property
    def leaf_total(self) -> float:
        return float(self.linked_counts.sum()) + sum(self.unaligned_totals)

    def lexical_counts(self, batch: Batch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return smoothed counts of e/f for each word pair, and of e/ε and ε/f for each token."""
        (source, target) = batch.sides
        (i, j) = batch.tokens_by_word_pair()
        smoothing = self.settings.lexicon.backoff
        unlinked = self.lexicon.unlinked
        given = self.linked_counts[source.indices] + smoothing
        links = batch.word_pair_ratios()[0] * self._probabilities(batch, 1)[j] * given[i]
        return (
            links,
            unlinked[0][source.indices] + smoothing,
            unlinked[1][target.indices] + smoothing,
        )

    def rule_scores(self, batch: Batch) -> RuleScores:
        binary = self.parameters["rules"] + [sum(self.unaligned_totals), 0]
        total = self.leaf_total + binary.sum()
        (i, j) = batch.tokens_by_word_pair()
        straight, inverted = np.log(binary / total).tolist()
        link, source, target = (np.log(counts / total) for counts in self.lexical_counts(batch))
        source, target = source + straight, target + straight
        return RuleScores(link - source[i] - target[j], (source, target), straight, inverted)

    def _search(self, scores: RuleScores) -> guided_kernel.Search:
        rules = {"straight": scores.straight, "inverted": scores.inverted}
        return self.settings.itg.search()._replace(floor=self.settings.sitg.floor, **rules)  # type: ignore[arg-type]

    def parse_plainly(
        self, batch: Batch, pairs: np.ndarray, device: str | None, best: bool | None = None
    ) -> tuple[guided_kernel.Parses, np.ndarray]:
        """Parse some pairs on the guided chart, and score them.

        If `best` says whether trees are wanted, the others get the whole chart.
        """
        scores = self.rule_scores(batch)
        shapes = batch.shapes
        guess = _matching_posterior(batch, scores.odds + scores.straight)
        parses = parse_guided(shapes, guess, scores.odds, self._search(scores), pairs, device)
        if best is not None and len(pairs) < batch.size:
            from itg_torch.align.grammars.whole_chart import parse_whole

            others = np.delete(np.arange(batch.size), pairs)
            rules = (scores.straight, scores.inverted)
            parse_whole(
                shapes, others, scores.odds, rules, self.settings.sitg.beam, device, best, parses
            )
        log_ratio = parses.log_totals + _by_pair(batch, scores.nulls) - self.log_unigrams(batch)
        return parses, log_ratio / shapes[:, 1:].sum(1)

    def _parse(
        self, batch: Batch, device: str | None, best: bool
    ) -> tuple[guided_kernel.Parses, np.ndarray]:
        long = np.flatnonzero(batch.shapes[:, 1:].max(1) > self.settings.sitg.exact_length)
        return self.parse_plainly(batch, long, device, best)

    def expect(self, batch: Batch, device: str | None) -> Expectation:
        parses, scores = self._parse(batch, device, best=False)
        return Expectation(parses.marginals, scores, {"rules": parses.rules})

    def without_ties(self, batch: Batch) -> Batch:
        """Favour the diagonal slightly.

        A repeated word gives tied trees, among which rounding would choose.
        """
        if not (weight := self.settings.sitg.diagonal):
            return batch
        return batch._replace(encoded=Encoded(-(batch.off_diagonal() ** 2), weight, 1.0))

    def decode(self, batch: Batch, device: str | None) -> Decoded:
        """Link the leaves of the Viterbi tree."""
        batch = self.without_ties(batch)
        parses, scores = self._parse(batch, device, best=True)
        if self.exact is None:
            return Decoded(parses.marks, parses.marginals, scores)
        rules = self.rule_scores(batch)
        exact = self.exact.remark(
            batch.shapes, rules.odds, self._search(rules), parses.marks, device
        )
        return Decoded(parses.marks, parses.marginals, scores, exact)


def likeliest(weights: np.ndarray, least: float) -> np.ndarray:
    """Return the indices of the weights that reach `least`, highest first."""
    places = np.flatnonzero((weights >= least) & (weights > 0))
    return places[np.argsort(-weights[places], kind="stable")]


def _by_pair(batch: Batch, by_token: Sequence[np.ndarray]) -> np.ndarray:
    source, target = map(np.add.reduceat, by_token, (side.offsets[:-1] for side in batch.sides))
    return source + target


def _matching_posterior(batch: Batch, log_odds: np.ndarray) -> np.ndarray:
    """Estimate link posteriors as if order did not matter, by balancing rows and columns in
    turn.
    """
    (i, j) = batch.tokens_by_word_pair()
    odds = np.exp(log_odds)
    rows, columns = np.ones(i[-1] + 1), np.ones(j[-1] + 1)
    for _ in range(_BALANCING_ROUNDS):
        rows = 1 / (1 + np.bincount(i, odds * columns[j]))
        columns = 1 / (1 + np.bincount(j, odds * rows[i]))
    return odds * rows[i] * columns[j]
