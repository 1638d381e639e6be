"""The default model: an ITG that the HMMs score and prune, with one-to-many links."""

import threading

import numpy as np

from itg_torch.kernels import attachment, forest, guided
from itg_torch.models.directional import Hmm, Posteriors
from itg_torch.models.shards import MAX_WORDS, Batch
from itg_torch.models.stage import Decoded

_local = threading.local()


def parse_guided(
    batch: Batch, pairs: np.ndarray, posterior: np.ndarray, score: np.ndarray, search: guided.Search
) -> guided.Parses:
    """Run the pruned chart on some pairs of a batch. Posteriors and link scores are by cell."""
    if not hasattr(_local, "forest"):
        _local.forest = forest.new_forest(MAX_WORDS**2, 8 * MAX_WORDS**2)
    cells = len(batch.slots)
    out = guided.Parses(
        np.zeros(cells, np.float32), np.zeros(cells, np.uint8), np.zeros(batch.size), np.zeros(2)
    )
    posterior, score = (x.astype(np.float32, copy=False) for x in (posterior, score))
    guided.parse_pairs(_local.forest, pairs, batch.shapes, posterior, score, search, out)
    return out


class SeededItg(Hmm):
    """Trains as the HMMs do. Its links are the best tree's leaves, and the words that join them."""

    def decode(self, batch: Batch, device: str | None) -> Decoded:
        return self.parse(batch, self.posteriors(batch, device))

    def parse(self, batch: Batch, posteriors: Posteriors) -> Decoded:
        links, itg = posteriors.links, self.settings.itg
        posterior = (links[0] + links[1]) * np.float32(0.5)
        score = itg.sharpness * (posterior - itg.centre)
        search = guided.Search(
            itg.floor, itg.strips, itg.cells_per_word, itg.straight, itg.inverted
        )
        parses = parse_guided(batch, np.arange(batch.size), posterior, score, search)
        weights = attachment.Weights(**dict(self.settings.attachment))
        traits = [side.words.traits[side.tokens] for side in batch.sides]
        for backward in range(2):
            given, generated = traits[backward], traits[1 - backward]
            attachment.attach(
                batch.shapes, backward, links[backward], given, generated, weights, parses
            )
        return Decoded(parses.marks, parses.marginals, posteriors.scores)
