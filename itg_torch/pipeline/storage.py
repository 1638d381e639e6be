"""An alignment model as a file."""

from itg_torch.formats import archive
from itg_torch.models.lexicon import Lexicon
from itg_torch.models.schedule import model_of
from itg_torch.models.settings import Settings
from itg_torch.models.stage import Stage
from itg_torch.models.vocabulary import Vocabulary
from itg_torch.runtime import packing
from itg_torch.runtime.files import PathLike

_KIND = "aligner"
_SIDES = ("source", "target")


def save(model: Stage, path: PathLike) -> None:
    words = archive.from_states(**dict(zip(_SIDES, model.lexicon.vocabularies, strict=True)))
    packing.save(path, _KIND, {"settings": model.settings.model_dump(), **words, **model.state()})


def load(path: PathLike) -> Stage:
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
        return model.restored(archive.part(contents, "model"))
