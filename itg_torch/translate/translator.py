"""The translation system."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain
from typing import Any

from itg_torch import __version__
from itg_torch.corpus.source import Pairs, given_pairs
from itg_torch.corpus.tokens import Sentence, token_pairs
from itg_torch.formats import configs
from itg_torch.formats.columns import Columns
from itg_torch.formats.lattices import as_lattices
from itg_torch.formats.moses_ini import is_ini
from itg_torch.runtime import archive, packing
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import PathLike
from itg_torch.runtime.pipes import bursts
from itg_torch.runtime.progress import Progress
from itg_torch.runtime.run import Run, make_run
from itg_torch.translate import building
from itg_torch.translate.decode.phrase.system import PhraseSystem
from itg_torch.translate.decode.settings import (
    MosesSettings,
    PhraseSystemSettings,
    WordSystemSettings,
)
from itg_torch.translate.decode.translation import Translation
from itg_torch.translate.decode.word.system import WordSystem
from itg_torch.translate.decode.word.table import WordTable
from itg_torch.translate.lm.model import LanguageModel
from itg_torch.translate.moses import system as moses_system
from itg_torch.translate.reorder.chunker import load_for
from itg_torch.translate.reorder.reorderer import Reorderer, lattices_of

_KIND = "translator"
_BURST = 1000  # sentences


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
        run = make_run(threads, "cpu", progress)
        given_parts = (given_pairs(part, columns) for part in (dev, pairs))
        held_out, text = (list(token_pairs(part, False)) for part in given_parts)
        reorders = isinstance(settings, PhraseSystemSettings) and settings.lattice.level != "none"
        if chunker is not None and not reorders:
            raise InputError("this config takes no chunker. Give --config chunk-lattice.")
        if getattr(settings, "moses", None):
            raise InputError("[moses] comes from a moses.ini. Remove it from the config.")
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
        """Load a Moses phrase table, an ARPA file, and either weights or a `moses.ini`, which is
        obeyed.

        With bare weights, the jump limit is 6.
        """
        return cls(moses_system.load(weights, (table, lm), encoding)[0])

    @classmethod
    def load(cls, path: PathLike) -> "Translator":
        """Open a saved system, or that of a `moses.ini`. This never runs code from a file."""
        if is_ini(path):
            return cls(moses_system.load(path)[0])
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
        """Translate sentences, each a string or a list of tokens.

        Args:
            sentences: the text.
            search: settings of the config's `[search]` table, in place of the system's.
            lattice: each sentence is a lattice, as a line of PLF. A `moses.ini` may say so too.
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
        """Translate as `translate` does, but lazily and in constant memory."""
        if isinstance(sentences, str):
            raise InputError("give a list of sentences, not one string.")
        return self._stream(sentences, search, lattice, make_run(threads, device, None))

    @property
    def _moses(self) -> MosesSettings | None:
        return getattr(self._system.settings, "moses", None)

    def _stream(
        self,
        sentences: Iterable[Any],
        search: Mapping[str, Any] | None,
        lattice: bool,
        run: Run,
        piped: bool = False,
    ) -> Iterator[Translation]:
        """Translate lazily.

        With `piped` input, no result waits for a sentence that has yet to come.
        """
        settings = settings_of(self._system.settings.model_dump(), search=search or {})
        system = replace(self._system, settings=settings)
        lattice = lattice or bool(self._moses and self._moses.lattices)
        pairs = token_pairs(((sentence, ()) for sentence in sentences), False)
        items: Any = (
            as_lattices("the input", sentences) if lattice else (words for words, _ in pairs)
        )
        parts = bursts(items, _BURST) if piped else [items]
        if isinstance(system, WordSystem):
            if lattice:
                raise InputError("a word-based system takes no lattices. Use a phrase-based one.")
            return system.stream(parts, run)
        run.stays_on_cpu("the phrase decoder")
        system.warn_of_left_out()
        density = settings.search.density
        return chain.from_iterable(
            system.stream(part if lattice else lattices_of(part, self._reorderer, density), run)
            for part in parts
        )
