"""All that a run of EM depends on, so that it goes on from no other run's checkpoint."""

import zlib
from collections.abc import Iterator
from typing import Any

from itg_torch.align.encoder.record import Record
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.stage import Stage
from itg_torch.corpus.parts import Corpus, in_pieces
from itg_torch.runtime import packing

# A checkpoint of format version 1 has no digest of these settings, so they are left out. Of them EM
# uses only `large`, which is digested where it differs from its default.
_NEWER: Any = dict.fromkeys(["encoder", "tuning", "descent", "large", "finds_words"], True) | {
    "sitg": {"diagonal"},
    "attachment": {"similarity"},
    "scorer": {"batch", "corrects", "doubt", "knowledge"},
}
_EM_REVISION = "0.1.0"  # change this only if EM can no longer go on from stored checkpoints
_FORMER_PATIENCE = 1500  # the default in such a checkpoint; EM does not use it


def facts(
    settings: Settings,
    hinted: Any,
    corpus: Corpus,
    folded: Corpus,
    record: Record | None,
    old: Stage | None,
) -> Iterator[Any]:
    """Yield the values whose digest identifies a run of EM."""
    values = settings.model_dump(exclude=_NEWER)
    values["scorer"]["patience"] = _FORMER_PATIENCE
    yield from (_EM_REVISION, values, hinted)
    yield from (*in_pieces(folded, 0), *in_pieces(folded, 1))
    if changed := settings.large.model_dump(exclude_defaults=True):
        yield changed
    if old is not None:
        yield zlib.crc32(packing.pack("model", old.state()))
    if record is not None:
        yield from (record.state(), str(settings.encoder))
        yield from (*in_pieces(corpus, 0), *in_pieces(corpus, 1))
