"""The default model: an ITG that the HMMs score and prune, with one-to-many links."""

import numpy as np

from itg_torch.chart.guided import parse_guided
from itg_torch.kernels import attachment
from itg_torch.models.directional import Hmm, Posteriors
from itg_torch.models.shards import Batch
from itg_torch.models.stage import Decoded


class SeededItg(Hmm):
    """Trains as the HMMs do. Its links are the best tree's leaves, and the words that join them."""

    def decode(self, batch: Batch, device: str | None) -> Decoded:
        return self.parse(batch, self.posteriors(batch, device))

    def parse(self, batch: Batch, posteriors: Posteriors) -> Decoded:
        links, itg = posteriors.links, self.settings.itg
        posterior = (links[0] + links[1]) * np.float32(0.5)
        score = itg.sharpness * (posterior - itg.centre) + itg.agreement * links[0] * links[1]
        parses = parse_guided(batch.shapes, posterior, score, itg.search())
        exact = self.exact and self.exact.remark(batch.shapes, score, itg.search(), parses.marks)
        weights = attachment.Weights(**dict(self.settings.attachment))
        traits = [side.words.traits[side.tokens] for side in batch.sides]
        for backward in range(2):
            given, generated = traits[backward], traits[1 - backward]
            attachment.attach(
                batch.shapes, backward, links[backward], given, generated, weights, parses
            )
        return Decoded(parses.marks, parses.marginals, posteriors.scores, exact)
