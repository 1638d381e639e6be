"""The default model: an ITG that the HMMs score and prune, with one-to-many links.

Its link scores are linear in the HMMs' posteriors, and no probabilities as in Wu (1997).
"""

from typing import Any

import numpy as np

from itg_torch.chart.labelled import parsing
from itg_torch.chart.labelled.nonterminals import Rules
from itg_torch.chart.labelled.parsing import mark_leaves
from itg_torch.chart.pruned.guided import parse_guided
from itg_torch.models import attachment
from itg_torch.models.directional import Hmm, Posteriors
from itg_torch.models.shards import Batch
from itg_torch.models.stage import Decoded


class SeededItg(Hmm):
    """Trains as the HMMs do. Its links are the best tree's leaves, and the words that join them."""

    follows_brackets = searches_exactly = True

    @classmethod
    def for_gold(cls) -> dict[str, Any]:
        return {"model": "supervised"}

    def decode(self, batch: Batch, device: str | None) -> Decoded:
        return self.parse(batch, self.posteriors(batch, device))

    def parse(self, batch: Batch, posteriors: Posteriors) -> Decoded:
        links = posteriors.links
        itg = self.settings.itg
        posterior = (links[0] + links[1]) * np.float32(0.5)
        score = itg.sharpness * (posterior - itg.centre) + itg.agreement * links[0] * links[1]
        parses = parse_guided(batch.shapes, posterior, score, itg.search())
        exact = self.exact and self.exact.remark(batch.shapes, score, itg.search(), parses.marks)
        bracketed = any(side.limits is not None for side in batch.sides)
        trees = self._follow_brackets(batch, score, parses.marks) if bracketed else None
        weights = attachment.Weights(**dict(self.settings.attachment))
        traits = [side.words.traits[side.tokens] for side in batch.sides]
        for backward in range(2):
            given, generated = traits[backward], traits[1 - backward]
            attachment.attach(
                batch.shapes, backward, links[backward], given, generated, weights, parses
            )
        return Decoded(parses.marks, parses.marginals, posteriors.scores, exact, trees)

    def _follow_brackets(
        self, batch: Batch, score: np.ndarray, marks: np.ndarray
    ) -> dict[int, np.ndarray]:
        """Mark the best trees that cross no bracket, for the pairs that are short enough."""
        itg = self.settings.itg
        grammar = self.settings.grammar
        trees = {}
        binary = np.exp([itg.straight, itg.inverted]).reshape(1, 2, 1, 1)
        for number, (shape, limits) in enumerate(
            zip(batch.shapes, batch.limits_by_pair(), strict=True)
        ):
            first, n, m = shape
            odds = np.exp(score[first : first + n * m], dtype=np.float64).reshape(n, m)
            forest = parsing.forest_of(*limits, odds, grammar.beam, grammar.aligning_length)
            if forest is not None:
                leaf = np.pad(
                    odds, (0, 1), constant_values=1 / binary.max()
                )  # a null's node is free
                problem = parsing.Labelled(forest, Rules(leaf[..., None], binary, np.ones(1)))
                trees[number] = parsing.best_tree(problem)
                mark_leaves(trees[number], shape, marks)
        return trees
