"""An alignment model as a file."""

from dataclasses import replace

from itg_torch.align.encoder.record import Record
from itg_torch.align.schedule import model_of
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.stage import Stage
from itg_torch.align.statistical.vocabulary import Vocabulary
from itg_torch.runtime import archive, packing
from itg_torch.runtime.errors import InputError, name_of
from itg_torch.runtime.files import PathLike

_KIND = "aligner"
_SIDES = ("source", "target")


def save(model: Stage, path: PathLike) -> None:
    parts = archive.from_states(**dict(zip(_SIDES, model.lexicon.vocabularies, strict=True)))
    parts |= archive.from_states(encoder=model.encoder)
    packing.save(path, _KIND, {"settings": model.settings.model_dump(), **parts, **model.state()})


def load(path: PathLike, encoder: PathLike | None = None) -> Stage:
    """Read a model. `encoder` says where its encoder is now, if that has moved."""
    with packing.reading(path, _KIND) as contents:
        settings = Settings.model_validate(contents["settings"])
        stems = sorted(set(settings.lexicon.stems))
        source, target = (
            Vocabulary.restore(archive.part(contents, side), stems) for side in _SIDES
        )
        lexicon = Lexicon.untrained(settings.lexicon, (source, target))
        model = model_of(settings).start(
            settings, lexicon.restored(archive.part(contents, "lexicon"))
        )
        model = model.restored(archive.part(contents, "model"))
        record = None
        if state := archive.part(contents, "encoder"):
            if not (settings.encoder and model.takes_encoder):
                raise ValueError("this model takes no encoder")
            record = Record.restore(state, settings.encoder.reading())
        if record is None and settings.scorer.sees_layers:
            raise ValueError("this model needs an encoder")
    if encoder is not None:
        if record is None:
            raise InputError(f"{name_of(path)} has no encoder. Drop --encoder, or train with it.")
        record = record.moved(encoder)
    return replace(model, encoder=record)
