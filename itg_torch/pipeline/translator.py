"""The translation system."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any

from itg_torch.decode.settings import WordSystemSettings
from itg_torch.decode.tuning import tune
from itg_torch.decode.word_system import Translation, WordSystem
from itg_torch.decode.word_table import WordTable
from itg_torch.formats import archive
from itg_torch.formats.errors import InputError
from itg_torch.formats.files import PathLike
from itg_torch.lm import kneser_ney
from itg_torch.lm.model import LanguageModel
from itg_torch.models.stage import Progress
from itg_torch.pipeline import config as configs
from itg_torch.pipeline import inputs
from itg_torch.pipeline.inputs import Pair, Sentence
from itg_torch.pipeline.training import Training

_KIND, _DEFAULTS = "translator", "word-itg"
_STREAMED_SENTENCES = 500


class Translator:
    """A translation system for tokenised text. Get one from `build` or `load`."""

    def __init__(self, system: WordSystem) -> None:
        self._system = system

    @classmethod
    def build(
        cls,
        pairs: Iterable[Pair],
        dev: Iterable[Pair] = (),
        config: configs.Config = None,
        *,
        threads: int | None = None,
        progress: Progress | None = None,
    ) -> "Translator":
        """Align the pairs, count translations, train a language model, and tune on `dev`."""
        settings = configs.load(WordSystemSettings, _DEFAULTS, config)
        run, held_out = (
            inputs.make_run(threads, "cpu", progress),
            list(inputs.token_pairs(dev, False)),
        )
        training = Training(pairs, None, False, run)
        if not training.shards.pairs:
            raise InputError("no pair has words on both sides, so there is nothing to learn from.")
        aligned = (result for result in training.alignments() if result.score is not None)
        table = WordTable.count(
            (result.source, result.target, result.tree.links) for result in aligned
        )
        language = LanguageModel(kneser_ney.estimate(training.texts[1], settings.table.order))
        return cls(tune(WordSystem(settings, table, language), held_out, run))

    @classmethod
    def load(cls, path: PathLike) -> "Translator":
        """Open a saved system. This never runs code from the file."""
        with archive.reading(path, _KIND) as contents:
            settings = WordSystemSettings.model_validate(contents["settings"])
            table = WordTable.restore(archive.part(contents, "table"))
            return cls(
                WordSystem(settings, table, LanguageModel.restore(archive.part(contents, "lm")))
            )

    def save(self, path: PathLike) -> None:
        """Write the system to one file, atomically."""
        system = self._system
        parts = archive.from_parts(table=system.table.state(), lm=system.language.state())
        archive.save(path, _KIND, {"settings": system.settings.model_dump(), **parts})

    def translate(
        self,
        sentences: Iterable[Sentence],
        search: Mapping[str, Any] | None = None,
        *,
        threads: int | None = None,
        device: Any = "cpu",
    ) -> list[Translation]:
        """One translation for each sentence, a string or a list of tokens.

        Args:
            sentences: the text.
            search: settings of the config's `[search]` table, in place of the system's.
            threads: all cores by default. They do not change the result.
            device: where the "tensor" method runs.
        """
        return list(self.stream(sentences, search, threads=threads, device=device))

    def stream(
        self,
        sentences: Iterable[Sentence],
        search: Mapping[str, Any] | None = None,
        *,
        threads: int | None = None,
        device: Any = "cpu",
    ) -> Iterator[Translation]:
        """As `translate`, but lazily and in constant memory."""
        if isinstance(sentences, str):
            raise InputError("give a list of sentences, not one string.")
        stored = self._system.settings.model_dump()
        settings = configs.load(WordSystemSettings, _DEFAULTS, stored, search=search or {})
        system, run = (
            replace(self._system, settings=settings),
            inputs.make_run(threads, device, None),
        )
        tokens, line = inputs.token_pairs(((sentence, ()) for sentence in sentences), False), 0
        while some := [words for words, _ in islice(tokens, _STREAMED_SENTENCES)]:
            for result in system.translate(some, run):
                line += 1
                if not (
                    result.exact
                    or settings.search.beam
                    or len(result.source) > settings.search.piece
                ):
                    logging.getLogger(__name__).warning(
                        f"line {line:,} outgrew max_items, so it was searched with a beam."
                    )
                yield result
