"""Fitting a pretrained encoder to a corpus: its layer, its trust, and the pairs that EM sees."""

import logging

import numpy as np

from itg_torch.align import aligning, encoder_choice
from itg_torch.align.encoder.record import Record
from itg_torch.align.encoder.similarities import Similarities, by_word_pair, some_of
from itg_torch.align.encoder.vectors import Encoder
from itg_torch.align.encoder_choice import Evidence
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.directional import Hmm
from itg_torch.align.statistical.stage import Stage
from itg_torch.corpus.normalisation import folded
from itg_torch.corpus.selection import even_sample, usable
from itg_torch.corpus.text import Texts
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.run import Run

_PROBED_PAIRS = 150  # on which every layer is tried
_log = logging.getLogger(__name__)


def _sample(texts: Texts, pairs: int, run: Run) -> np.ndarray:
    """Mask an even sample of about so many of the usable pairs."""
    ((_, chosen),) = even_sample([texts], pairs, run.ranks)
    return chosen


def _evidence(statistics: Hmm, texts: Texts, similarity: np.ndarray, run: Run) -> Evidence:
    """Collect, from all ranks, how well the encoder's similarities agree with the HMMs."""
    parts = [Evidence.empty(len(similarity))]
    for shard in aligning.shards_of(folded([texts]), statistics.lexicon):
        for batch in shard.batches(statistics.lexicon.ratios(shard)):
            some, similarity = np.hsplit(similarity, [batch.word_pairs[-1]])
            parts.append(encoder_choice.evidence_of(statistics, batch, some, run.device))
    gathered = run.ranks.gather(Evidence.joined(parts)._asdict())
    return Evidence.joined([Evidence(**part) for part in gathered])


def fitted(
    name: str, encoder: Encoder, statistics: Stage, texts: Texts, run: Run
) -> tuple[Record, Similarities] | None:
    """Choose an encoder's layer and trust, or return None if it adds nothing to the `statistics`.

    Those are HMMs that were trained without it.
    """
    settings = statistics.settings.encoder
    assert settings is not None
    assert isinstance(statistics, Hmm)
    if settings.layer > encoder.depth:
        raise InputError(f"encoder.layer is {settings.layer}, but {name!r} has {encoder.depth}.")
    layers = [settings.layer] if settings.layer else list(range(1, encoder.depth + 1))
    probed = np.flatnonzero(_sample(texts, _PROBED_PAIRS, run))
    probe = some_of(texts, np.flatnonzero(usable(*texts))[probed])
    run.progress("Choosing the layer", 0, len(probed))
    similarity = by_word_pair(encoder, probe, layers, run.threads)
    best, trust = encoder_choice.choose(_evidence(statistics, probe, similarity, run))
    run.progress("Choosing the layer", len(probed), len(probed))
    if not trust:
        _log.warning(f"the encoder {name!r} does not know these languages, and is left out.")
        return None
    words = sum(side.tokens for side in statistics.lexicon.vocabularies) / 2
    trust = round(trust * encoder_choice.need(words), 3)
    _log.info(f"Using layer {layers[best]} of the encoder, with a trust of {trust:g}.")
    record = Record(name, encoder.fingerprint, layers[best], trust, opened={run.device: encoder})
    return record, sampled(record, statistics.settings, texts, run, probed, similarity[best])


def sampled(
    record: Record, settings: Settings, texts: Texts, run: Run, *known: np.ndarray
) -> Similarities:
    """Encode the pairs that EM will see. `known` has some pairs and their similarities, if any."""
    assert settings.encoder is not None
    similarities = aligning.similarities_of(texts, record, settings, run)
    if known:
        similarities.put(*known)
    similarities.encode(run, _sample(texts, settings.encoder.sample, run))
    return similarities
