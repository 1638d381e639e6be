"""An alignment model as a file."""

from collections.abc import Mapping
from typing import Any

from itg_torch.formats import archive
from itg_torch.formats.files import PathLike
from itg_torch.models import em
from itg_torch.models.lexicon import Lexicon
from itg_torch.models.settings import Settings
from itg_torch.models.stage import Stage
from itg_torch.models.vocabulary import Vocabulary

_KIND = "aligner"
_SIDES = ("source", "target")


def save(model: Stage, path: PathLike) -> None:
    parts = {
        **{
            side: words.state()
            for side, words in zip(_SIDES, model.lexicon.vocabularies, strict=True)
        },
        "lexicon": model.lexicon.state(),
        "model": model.parameters,
    }
    contents = {f"{part}.{key}": value for part in parts for key, value in parts[part].items()}
    archive.save(path, _KIND, {"settings": model.settings.model_dump(), **contents})


def _part(contents: Mapping[str, Any], name: str) -> dict[str, Any]:
    prefix = f"{name}."
    return {key[len(prefix) :]: value for key, value in contents.items() if key.startswith(prefix)}


def load(path: PathLike) -> Stage:
    with archive.reading(path, _KIND) as contents:
        settings = Settings.model_validate(contents["settings"])
        stems = sorted(set(settings.lexicon.stems))
        source, target = (Vocabulary.restore(_part(contents, side), stems) for side in _SIDES)
        lexicon = Lexicon.untrained(settings.lexicon, (source, target))
        model = em.schedule(settings)[-1][1].start(
            settings, lexicon.restored(_part(contents, "lexicon"))
        )
        return model.restored(_part(contents, "model"))
