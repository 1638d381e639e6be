"""The word aligner."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from itg_torch.formats.columns import Columns
from itg_torch.formats.grammars import read_rules
from itg_torch.formats.lexicons import Entry, read_translations
from itg_torch.formats.text import is_pipe
from itg_torch.models.stage import Stage
from itg_torch.pipeline import aligning, inputs, originals, storage
from itg_torch.pipeline import config as configs
from itg_torch.pipeline.alignment import Alignment
from itg_torch.pipeline.bracketing import Brackets, Given
from itg_torch.pipeline.dictionary import entries_of
from itg_torch.pipeline.inputs import Pairs
from itg_torch.pipeline.training import Hints, Training
from itg_torch.runtime.files import PathLike
from itg_torch.runtime.progress import Progress


class Aligner:
    """A trained word aligner. Get one from `train` or `load`.

    A pair is a source and a target, each a list of tokens or a string, which is cut at spaces and
    tabs. In place of pairs there may be rows that are mappings, a data frame, or the path of a
    joint file. A pair's links depend on the model and on that pair alone.
    """

    def __init__(self, model: Stage) -> None:
        self._model = model

    @classmethod
    def train(
        cls,
        pairs: Pairs,
        config: configs.Config = None,
        *,
        model: "Aligner | PathLike | None" = None,
        columns: Columns | None = None,
        encoding: str | None = None,
        subwords: str | None = None,
        encoder: PathLike | None = None,
        gold: Iterable[Sequence[Any]] | None = None,
        lexicon: PathLike | Iterable[Sequence[Any]] | None = None,
        dev: Iterable[Sequence[Any]] | None = None,
        rules: PathLike | None = None,
        source_brackets: Given = None,
        target_brackets: Given = None,
        tokenize: bool = False,
        steps: PathLike | None = None,
        threads: int | None = None,
        device: Any = "cpu",
        progress: Progress | None = None,
    ) -> "Aligner":
        """Learn from parallel text.

        Args:
            pairs: the text. Pairs with an empty side or over 1,000 words on one are skipped.
            config: a shipped config's name, a TOML file, or a mapping of the same shape.
            model: one to go on from, with its settings and without its text. It is not changed.
            columns: the source's and the target's, by name, language or number from 1.
            encoding: of a file that is not UTF-8.
            subwords: "sentencepiece", "bpe" or "wordpiece", if the text is cut into such pieces.
                Words are then aligned, and results count the pieces.
            encoder: a Hugging Face encoder's folder or hub name, to join with the statistics.
            gold: (source, target, links) to learn from, with links as a Pharaoh line or positions.
            lexicon: translations to start from: a file, or (source, target[, weight]).
            dev: like `gold`, but only to stop EM at the turning point of its error rate.
            rules: a file of rules for a grammar with nonterminals to start from.
            source_brackets: a file of trees, or each sentence's (start, end) spans, to follow.
            target_brackets: likewise.
            tokenize: split punctuation off in strings, now and whenever this model aligns.
            steps: a folder for a checkpoint after each iteration. Given the same text and options
                again, training goes on from it.
            threads: all cores by default. They do not change the result.
            device: where E-steps and the encoder run.
            progress: is called with a step's name, the pairs done and their total.
        """
        run = inputs.make_run(threads, device, progress)
        entries = read_translations(lexicon) if isinstance(lexicon, str | os.PathLike) else lexicon
        brackets = Brackets(source_brackets, target_brackets)
        if isinstance(model, str | os.PathLike):
            model, encoder = cls.load(model, encoder=encoder), None
        old = None if model is None else model._model
        hints = Hints(
            gold, entries, dev, read_rules(rules) if rules else (), brackets, encoder, old
        )
        text = originals.as_words(inputs.given_pairs(pairs, columns, encoding), subwords)
        return cls(Training(text, config, tokenize, run, hints, steps).model)

    @classmethod
    def load(cls, path: PathLike, *, encoder: PathLike | None = None) -> "Aligner":
        """Open a saved model. This never runs code from the file.

        If it has an encoder, that is opened on first use: from `encoder`, or from where it was.
        """
        return cls(storage.load(path, encoder))

    def save(self, path: PathLike) -> None:
        """Write the model to one file, atomically."""
        storage.save(self._model, path)

    def align(
        self,
        pairs: Pairs,
        *,
        columns: Columns | None = None,
        encoding: str | None = None,
        subwords: str | None = None,
        source_brackets: Given = None,
        target_brackets: Given = None,
        threads: int | None = None,
        device: Any = "cpu",
    ) -> list[Alignment]:
        """One alignment for each pair, in order. An empty or too long pair gets no links."""
        return list(
            self.stream(
                pairs,
                columns=columns,
                encoding=encoding,
                subwords=subwords,
                source_brackets=source_brackets,
                target_brackets=target_brackets,
                threads=threads,
                device=device,
            )
        )

    def stream(
        self,
        pairs: Pairs,
        *,
        columns: Columns | None = None,
        encoding: str | None = None,
        subwords: str | None = None,
        source_brackets: Given = None,
        target_brackets: Given = None,
        threads: int | None = None,
        device: Any = "cpu",
    ) -> Iterator[Alignment]:
        """As `align`, but lazily and in constant memory."""
        backlog = originals.Backlog(spills=False)
        given = backlog.noting(inputs.given_pairs(pairs, columns, encoding))
        results = aligning.stream(
            self._model,
            originals.as_words(given, subwords),
            False,
            inputs.make_run(threads, device, None),
            Brackets(source_brackets, target_brackets),
            piped=isinstance(pairs, str | os.PathLike) and is_pipe(pairs),
        )
        return originals.restored(results, backlog, subwords)

    def dictionary(
        self, min_count: float = 0.5, *, cased: bool = False, top: int | None = None
    ) -> list[Entry]:
        """Word pairs with at least this many expected links; common words, likely pairs first.

        Args:
            min_count: of a pair in all its spellings.
            cased: spell the words in each way that the text did.
            top: keep so many for each source word.
        """
        return entries_of(self._model.lexicon, min_count, cased, top)

    def __repr__(self) -> str:
        source, target = (len(side.words) for side in self._model.lexicon.vocabularies)
        return f"<Aligner {self._model.settings.model}: {source:,} x {target:,} words>"
