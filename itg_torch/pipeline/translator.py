"""The translation system."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

from itg_torch import __version__
from itg_torch.decode.phrase.model import FEATURES, PhraseModel
from itg_torch.decode.phrase.system import PhraseSystem
from itg_torch.decode.settings import PhraseSystemSettings, WordSystemSettings
from itg_torch.decode.translation import Translation
from itg_torch.decode.word.system import WordSystem
from itg_torch.decode.word.table import WordTable
from itg_torch.formats import archive, arpa, moses
from itg_torch.formats.columns import Columns
from itg_torch.formats.lattices import as_lattices
from itg_torch.formats.tokens import Sentence
from itg_torch.lm.model import LanguageModel
from itg_torch.phrases.table import PhraseTable
from itg_torch.pipeline import building, inputs
from itg_torch.pipeline import config as configs
from itg_torch.pipeline.inputs import Pairs
from itg_torch.reorder.chunker import load_for
from itg_torch.reorder.reorderer import Reorderer, lattices_of
from itg_torch.runtime import packing
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import PathLike
from itg_torch.runtime.progress import Progress

_KIND = "translator"


def settings_of(config: configs.Config, **changes: Any) -> Any:
    if configs.values_of(config).get("system") == "word-itg":
        return configs.load(WordSystemSettings, "word-itg", config, **changes)
    return configs.load(PhraseSystemSettings, "phrase", config, **changes)


class Translator:
    """A translation system for tokenised text. Get one from `build`, `load` or `from_moses`."""

    def __init__(
        self, system: WordSystem | PhraseSystem, reorderer: Reorderer | None = None
    ) -> None:
        self._system, self._reorderer = system, reorderer

    @classmethod
    def build(
        cls,
        pairs: Pairs,
        dev: Pairs = (),
        config: configs.Config = None,
        *,
        columns: Columns | None = None,
        chunker: PathLike | None = None,
        steps: PathLike | None = None,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> "Translator":
        """Align the pairs, count translations, train language models, and tune on `dev`.

        Args:
            pairs: the text.
            dev: sources with a reference each.
            config: phrase-based by default; "chunk-lattice" reorders the source first, and
                "word-itg" is the word-based ITG decoder.
            columns: as for `Aligner.train`, of both texts.
            chunker: for "chunk-lattice", a file from `itg chunker train`.
            steps: a folder for a phrase-based build's finished steps. Given the same text and
                config again, the build goes on from them.
            threads: all cores by default. They do not change the result.
            progress: as for `Aligner.train`.
        """
        settings = settings_of(config)
        run = inputs.make_run(threads, "cpu", progress)
        given_parts = (inputs.given_pairs(part, columns) for part in (dev, pairs))
        held_out, text = (list(inputs.token_pairs(part, False)) for part in given_parts)
        reorders = isinstance(settings, PhraseSystemSettings) and settings.lattice.level != "none"
        if chunker is not None and not reorders:
            raise InputError("this config takes no chunker. Give --config chunk-lattice.")
        if isinstance(settings, WordSystemSettings):
            return cls(building.word_system(settings, text, held_out, run))
        loaded = load_for([source for source, _ in text + held_out], chunker) if reorders else None
        given = chain(
            (__version__, settings.model_dump(exclude_defaults=True), len(held_out)),
            (loaded.tags.transitions, loaded.chunks.transitions) if loaded else (),
            ((list(a), list(b), getattr(a, "__dict__", 0)) for a, b in held_out + text),
        )
        return cls(
            *building.phrase_system(
                settings, text, held_out, loaded, run, Checkpoints(steps, given)
            )
        )

    @classmethod
    def from_moses(
        cls, table: PathLike, lm: PathLike, weights: PathLike, *, encoding: str | None = None
    ) -> "Translator":
        """From a Moses phrase table, an ARPA file and weights, with Moses's jump limit of 6."""
        ours = ("LM1", "Orientation0", "Template0", "Rules0")
        sizes = {name: size for name, size in FEATURES.items() if name not in ours}
        named = {"UnknownWordPenalty0": [1.0]} | moses.read_weights(weights, sizes, encoding)
        zeros = {name: [0.0] * size for name, size in FEATURES.items()}
        settings = settings_of(None, weights=zeros | named, search={"reordering": "limit:6"})
        model = PhraseModel(
            PhraseTable.of([moses.read_table(table, encoding)]),
            LanguageModel(arpa.read(lm, encoding)),
        )
        return cls(PhraseSystem(settings, model))

    @classmethod
    def load(cls, path: PathLike) -> "Translator":
        """Open a saved system. This never runs code from the file."""
        with packing.reading(path, _KIND) as contents:
            if contents["settings"]["system"] == "phrase":
                phrases = PhraseSystemSettings.model_validate(contents["settings"])
                model, reorderer = building.restore(contents)
                return cls(PhraseSystem(phrases, model), reorderer)
            settings = WordSystemSettings.model_validate(contents["settings"])
            table = WordTable.restore(archive.part(contents, "table"))
            return cls(
                WordSystem(settings, table, LanguageModel.restore(archive.part(contents, "lm")))
            )

    def save(self, path: PathLike) -> None:
        """Write the system to one file, atomically."""
        system = self._system
        if isinstance(system, PhraseSystem):
            parts = building.state_of(system.model, self._reorderer)
        else:
            parts = archive.from_states(table=system.table, lm=system.language)
        packing.save(path, _KIND, {"settings": system.settings.model_dump(), **parts})

    def translate(
        self,
        sentences: Iterable[Sentence],
        search: Mapping[str, Any] | None = None,
        *,
        lattice: bool = False,
        threads: int | None = None,
        device: Any = "cpu",
    ) -> list[Translation]:
        """One translation for each sentence, a string or a list of tokens.

        Args:
            sentences: the text.
            search: settings of the config's `[search]` table, in place of the system's.
            lattice: each sentence is a lattice, as a line of PLF.
            threads: all cores by default. They do not change the result.
            device: where the "tensor" method runs.
        """
        return list(self.stream(sentences, search, lattice=lattice, threads=threads, device=device))

    def stream(
        self,
        sentences: Iterable[Sentence],
        search: Mapping[str, Any] | None = None,
        *,
        lattice: bool = False,
        threads: int | None = None,
        device: Any = "cpu",
    ) -> Iterator[Translation]:
        """As `translate`, but lazily and in constant memory."""
        if isinstance(sentences, str):
            raise InputError("give a list of sentences, not one string.")
        settings = settings_of(self._system.settings.model_dump(), search=search or {})
        system = replace(self._system, settings=settings)
        run = inputs.make_run(threads, device, None)
        pairs = inputs.token_pairs(((sentence, ()) for sentence in sentences), False)
        tokens = (words for words, _ in pairs)
        if isinstance(system, WordSystem):
            if lattice:
                raise InputError("a word-based system takes no lattices. Use a phrase-based one.")
            return system.stream(tokens, run)
        run.stays_on_cpu("the phrase decoder")
        if lattice:
            return system.stream(as_lattices("the input", sentences), run)
        return system.stream(lattices_of(tokens, self._reorderer, settings.search.density), run)
