"""The default model: an ITG that the HMMs score and prune, with one-to-many links.

Its link scores are linear in the HMMs' posteriors, and no probabilities as in Wu (1997).
"""

from typing import Any

import numpy as np

from itg_torch.align.statistical import attachment
from itg_torch.align.statistical.directional import Hmm, Posteriors
from itg_torch.align.statistical.shards import Batch
from itg_torch.align.statistical.stage import Decoded, Tables
from itg_torch.chart.forest.buckets import Bucket
from itg_torch.chart.forest.guided import parse_guided
from itg_torch.chart.forest.guided_kernel import IN_TREE, MAX_WORDS, Parses


class SeededItg(Hmm):
    """An aligner that trains the HMMs, and links the best tree's leaves and the words that join
    them.
    """

    follows_brackets = searches_exactly = True

    @classmethod
    def for_gold(cls) -> dict[str, Any]:
        return {"model": "supervised"}

    def decode(self, batch: Batch, device: str | None) -> Decoded:
        return self.parse(batch, self.posteriors(batch, device), device)

    def links(self, batch: Batch, device: str | None) -> np.ndarray:
        return self.parse(batch, self.posteriors(batch, device), device, False).marks

    def link_scores(self, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each word pair, the mean of the two HMMs' posteriors and the ITG's score."""
        itg = self.settings.itg
        posterior = links[0] + links[1]
        posterior *= 0.5
        score = posterior - itg.centre  # in place from here on, to stay in the cache
        score *= itg.sharpness
        agreement = itg.agreement * links[0]
        agreement *= links[1]
        score += agreement
        return posterior, score

    def parse(
        self,
        batch: Batch,
        posteriors: Posteriors,
        device: str | None = None,
        wants_marginals: bool = True,
    ) -> Decoded:
        search = self.settings.itg.search()
        posterior, score = self.link_scores(posteriors.links)
        parses = parse_guided(batch.shapes, posterior, score, search, None, device, wants_marginals)
        exact = self.exact and self.exact.remark(batch.shapes, score, search, parses.marks, device)
        bracketed = any(side.limits is not None for side in batch.sides)
        trees = self._follow_brackets(batch, score, parses.marks, device) if bracketed else None
        self.attach(batch, posteriors.links, parses)
        return Decoded(parses.marks, parses.marginals, posteriors.scores, exact, trees)

    def attach(self, batch: Batch, links: np.ndarray, parses: Parses) -> None:
        """Mark the unaligned words that join a leaf, in both directions."""
        weights, similarity = self._attachment(batch)
        traits = [side.words.traits.take(side.tokens, 0) for side in batch.sides]
        leaves = np.flatnonzero(parses.marks == IN_TREE)
        for backward in range(2):
            given, generated = traits[backward], traits[1 - backward]
            attachment.attach(
                batch.shapes,
                leaves,
                backward,
                links[backward],
                similarity,
                given,
                generated,
                weights,
                parses,
                np.empty((2, MAX_WORDS), np.int64),
            )

    def _attachment(self, batch: Batch) -> tuple[attachment.AttachmentWeights, np.ndarray]:
        """Return the attachment's weights and similarities.

        An encoder moves the weights by its trust.
        """
        weights = attachment.AttachmentWeights(**dict(self.settings.attachment))
        if batch.encoded is None or self.settings.encoder is None:
            return weights, np.empty(0, np.float32)
        joined = attachment.AttachmentWeights(**dict(self.settings.encoder.attachment))
        trust = batch.encoded.trust
        between = np.average([weights, joined], 0, [1 - trust, trust])
        return attachment.AttachmentWeights._make(between.tolist()), batch.encoded.similarity

    def _follow_brackets(
        self, batch: Batch, score: np.ndarray, marks: np.ndarray, device: str | None
    ) -> dict[int, np.ndarray]:
        """Mark the best trees that cross no bracket, for the pairs that are short enough."""
        from itg_torch.align.grammars import wus_form

        itg = self.settings.itg
        grammar = self.settings.grammar
        odds = np.exp(score, dtype=np.float64)
        binary = np.exp([itg.straight, itg.inverted])

        def weigh(bucket: Bucket) -> Tables:
            null = 1 / binary.max()  # so that its node is free
            leaf = np.pad(bucket.padded(odds), ((0, 0), (0, 1), (0, 1)), constant_values=null)
            return Tables(leaf[..., None], binary, np.ones(1))

        limits = grammar.beam, grammar.aligning_length
        job = wus_form.Job(
            "SITG", weigh, odds, *limits, device, wants_counts=False, wants_trees=True
        )
        trees: dict[int, np.ndarray] = {}
        for parsed in wus_form.parse(batch, job):
            trees |= parsed.trees
        wus_form.mark_leaves(trees, batch.shapes, marks)
        return trees
