"""The stochastic bracketing ITG of Wu (1997), trained by inside-outside EM.

Its one nonterminal rewrites as [X X], <X X>, e/f, e/ε or ε/f. An unaligned word pays for its own
rule and for the straight node that joins it to the tree. Each alignment has one derivation.
"""

from typing import NamedTuple, Self

import numpy as np

from itg_torch.chart.guided import parse_guided
from itg_torch.kernels import guided
from itg_torch.models.lexicon import Lexicon
from itg_torch.models.settings import Settings
from itg_torch.models.shards import Batch
from itg_torch.models.stage import Counts, Decoded, Expectation, Stage

_BUCKET_CELLS = 1 << 13  # of link matrices, whose charts are far larger
_BALANCING_ROUNDS = 5


class RuleScores(NamedTuple):
    """Log-probabilities of the rules that a batch can use."""

    odds: np.ndarray  # by cell: e/f over leaving both words unaligned
    nulls: tuple[np.ndarray, np.ndarray]  # by token
    straight: float
    inverted: float


class Sitg(Stage):
    """Short pairs get the whole chart under tic-tac-toe pruning, and longer ones a guided chart."""

    @classmethod
    def start(cls, settings: Settings, lexicon: Lexicon) -> Self:
        links = lexicon.linked[0].sum() + 2
        return cls(settings, lexicon, {"rules": links * np.array([0.5, 0.5])})

    def maximise(self, lexicon: Lexicon, counts: Counts) -> Self:
        return type(self)(self.settings, lexicon, {"rules": counts["rules"] + 1e-3})

    def _probabilities(self, batch: Batch) -> list[np.ndarray]:
        """Each token's unigram probability."""
        return [
            np.append(vocabulary.frequency, 1)[side.indices] / vocabulary.tokens
            for side, vocabulary in zip(batch.sides, self.lexicon.vocabularies, strict=True)
        ]

    def rule_scores(self, batch: Batch) -> RuleScores:
        lexicon, smoothing = self.lexicon, self.settings.lexicon.backoff
        (source, target), (i, j) = batch.sides, batch.tokens_by_cell()
        unaligned = sum(counts.sum() for counts in lexicon.unlinked)
        binary = self.parameters["rules"] + [unaligned, 0]
        total = lexicon.linked[0].sum() + unaligned + binary.sum()
        straight, inverted = np.log(binary / total).tolist()
        source_null, target_null = (
            np.log((counts[side.indices] + smoothing) / total) + straight
            for counts, side in zip(lexicon.unlinked, (source, target), strict=True)
        )
        given = np.append(lexicon.linked[0], 0)[source.indices] + smoothing
        count = batch.ratios[batch.slots, 0] * self._probabilities(batch)[1][j] * given[i]
        odds = np.log(count / total) - source_null[i] - target_null[j]
        return RuleScores(odds, (source_null, target_null), straight, inverted)

    def _parse(
        self, batch: Batch, device: str | None, best: bool
    ) -> tuple[guided.Parses, np.ndarray]:
        scores, sitg, itg = self.rule_scores(batch), self.settings.sitg, self.settings.itg
        short = batch.shapes[:, 1:].max(1) <= sitg.exact_length
        search = itg.search()._replace(
            floor=sitg.floor, straight=scores.straight, inverted=scores.inverted
        )
        guess = _matching_posterior(batch, scores.odds + scores.straight)
        parses = parse_guided(batch.shapes, guess, scores.odds, search, np.flatnonzero(~short))
        if short.any():
            _parse_whole(batch, np.flatnonzero(short), scores, sitg.beam, device, best, parses)
        log_ratio = parses.log_totals.copy()
        for side, null, alone in zip(
            batch.sides, scores.nulls, self._probabilities(batch), strict=True
        ):
            log_ratio += np.add.reduceat(null - np.log(alone), side.offsets[:-1])
        return parses, log_ratio / batch.shapes[:, 1:].sum(1)

    def expect(self, batch: Batch, device: str | None) -> Expectation:
        parses, scores = self._parse(batch, device, best=False)
        return Expectation(parses.marginals, scores, {"rules": parses.rules})

    def decode(self, batch: Batch, device: str | None) -> Decoded:
        """The Viterbi tree's links."""
        parses, scores = self._parse(batch, device, best=True)
        if self.exact is None:
            return Decoded(parses.marks, parses.marginals, scores)
        rules = self.rule_scores(batch)
        search = self.settings.itg.search()._replace(
            straight=rules.straight, inverted=rules.inverted
        )
        exact = self.exact.remark(batch.shapes, rules.odds, search, parses.marks)
        return Decoded(parses.marks, parses.marginals, scores, exact)


def _matching_posterior(batch: Batch, log_odds: np.ndarray) -> np.ndarray:
    """Link posteriors if order did not matter, roughly: rows and columns are balanced in turn."""
    (i, j), odds = batch.tokens_by_cell(), np.exp(log_odds)
    rows, columns = np.ones(i[-1] + 1), np.ones(j[-1] + 1)
    for _ in range(_BALANCING_ROUNDS):
        rows = 1 / (1 + np.bincount(i, odds * columns[j]))
        columns = 1 / (1 + np.bincount(j, odds * rows[i]))
    return odds * rows[i] * columns[j]


def _parse_whole(
    batch: Batch,
    pairs: np.ndarray,
    scores: RuleScores,
    beam: float,
    device: str | None,
    best: bool,
    out: guided.Parses,
) -> None:
    import torch

    from itg_torch.chart.distribution import ITG
    from itg_torch.chart.pruning import tic_tac_toe
    from itg_torch.models.batched import buckets

    first, n, m = batch.shapes[pairs].T[..., None, None]
    for some in buckets(n.ravel(), m.ravel(), _BUCKET_CELLS):
        i, j = np.ogrid[: n[some].max(), : m[some].max()]
        real = (i < n[some]) & (j < m[some])
        cells = (first[some] + i * m[some] + j)[real]
        padded = np.full(real.shape, -np.inf)
        padded[real] = scores.odds[cells]
        link, rows, columns = (
            torch.tensor(x, device=device or "cpu") for x in (padded, n[some, 0, 0], m[some, 0, 0])
        )
        dist = ITG(
            link,
            straight=scores.straight,
            inverted=scores.inverted,
            cells=tic_tac_toe(link.exp(), columns, beam) if beam else None,
            source_lengths=rows,
            target_lengths=columns,
            backend="tensor" if device == "cpu" else "auto",
            validate_args=False,
        )
        out.marginals[cells] = dist.marginals.cpu().numpy()[real]
        out.log_totals[pairs[some]] = dist.log_partition.cpu().numpy()
        out.rules[:] += dist.rule_marginals.sum(0).cpu().numpy()
        if best:
            out.marks[cells] = guided.IN_TREE * dist.argmax.cpu().numpy()[real]
