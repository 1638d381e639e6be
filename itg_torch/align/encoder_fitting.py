"""Fitting a pretrained encoder to a corpus: its layer, its trust, and the pairs that EM sees."""

import logging
from typing import NamedTuple

import numpy as np

from itg_torch.align import aligning, encoder_choice
from itg_torch.align.encoder.record import Record
from itg_torch.align.encoder.similarities import Similarities, by_word_pair, with_neighbours
from itg_torch.align.encoder.vectors import Encoder
from itg_torch.align.encoder_choice import Evidence
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.directional import Hmm
from itg_torch.align.statistical.stage import Stage
from itg_torch.corpus.normalisation import folded
from itg_torch.corpus.parts import Corpus, whole
from itg_torch.corpus.selection import even_sample, sample_of, usable_pairs
from itg_torch.corpus.text import Texts
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.run import Run

_PROBED_PAIRS = 150  # on which every layer is tried
_log = logging.getLogger(__name__)


class Fit(NamedTuple):
    """How a new encoder is to be used on a corpus."""

    record: Record
    knowledge: float  # of these languages, from 0 to 1. The trust also depends on the text's size
    probed: np.ndarray  # the pairs that have been encoded
    similarity: dict[int, np.ndarray]  # of their word pairs, by layer


def _sample(corpus: Corpus, pairs: int, run: Run) -> np.ndarray:
    """Mask an even sample of about so many of the usable pairs."""
    return np.concatenate([chosen for _, chosen in even_sample(corpus, pairs, run.ranks)])


def _record(name: str, encoder: Encoder, layer: int, trust: float, run: Run) -> Record:
    opened = {run.device: encoder}
    return Record(
        name, encoder.fingerprint, layer, trust, {}, opened, encoder.revision, encoder.reading
    )


def _layers(name: str, encoder: Encoder, settings: Settings) -> list[int]:
    """List the layers to choose from."""
    assert settings.encoder is not None
    layer = settings.encoder.layer
    if layer > encoder.depth:
        raise InputError(f"encoder.layer is {layer}, but {name!r} has {encoder.depth}.")
    return [layer] if layer else list(range(1, encoder.depth + 1))


def _evidence(statistics: Hmm, texts: Texts, similarity: np.ndarray, run: Run) -> Evidence:
    """Collect, from all ranks, how well the encoder's similarities agree with the HMMs."""
    parts = [Evidence.empty(len(similarity))]
    for shard in aligning.shards_of(folded([texts]), statistics.lexicon):
        for batch in shard.batches(statistics.lexicon.ratios(shard)):
            some, similarity = np.hsplit(similarity, [batch.word_pairs[-1]])
            parts.append(encoder_choice.evidence_of(statistics, batch, some, run.device))
    gathered = run.ranks.gather(Evidence.joined(parts)._asdict())
    return Evidence.joined([Evidence(**part) for part in gathered])


def fitted(name: str, encoder: Encoder, statistics: Stage, corpus: Corpus, run: Run) -> Fit | None:
    """Choose an encoder's layer and trust, or return None if it adds nothing to the `statistics`.

    Those are HMMs that were trained without it.
    """
    assert isinstance(statistics, Hmm)
    layers = _layers(name, encoder, statistics.settings)
    probed = np.flatnonzero(_sample(corpus, _PROBED_PAIRS, run))
    probe = whole(sample_of(corpus, map(usable_pairs, corpus), _PROBED_PAIRS, run.ranks))
    run.progress("Choosing the layer", 0, len(probed))
    encoded = sorted({x for layer in layers for x in with_neighbours(layer)})
    similarity = dict(zip(encoded, by_word_pair(encoder, probe, encoded, run.threads), strict=True))
    candidates = np.stack([similarity[layer] for layer in layers])
    best, knowledge = encoder_choice.choose(_evidence(statistics, probe, candidates, run))
    run.progress("Choosing the layer", len(probed), len(probed))
    if not knowledge:
        _log.warning(f"the encoder {name!r} does not know these languages, and is left out.")
        return None
    words = sum(side.tokens for side in statistics.lexicon.vocabularies) / 2
    trust = round(knowledge * encoder_choice.need(words), 3)
    _log.info(f"Using layer {layers[best]} of the encoder, with a trust of {trust:g}.")
    return Fit(_record(name, encoder, layers[best], trust, run), knowledge, probed, similarity)


def sampled(
    record: Record, settings: Settings, corpus: Corpus, run: Run, fit: Fit | None = None
) -> Similarities:
    """Encode the pairs that EM will see, apart from those that a `fit` has."""
    assert settings.encoder is not None
    similarities = aligning.similarities_of(corpus, record, settings, run)
    if fit is not None:
        similarities.put(fit.probed, np.stack([fit.similarity[x] for x in similarities.layers]))
    similarities.encode(run, _sample(corpus, settings.encoder.sample, run))
    return similarities
