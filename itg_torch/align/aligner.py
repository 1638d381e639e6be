"""The word aligner."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from itg_torch.align import aligning, originals, storage
from itg_torch.align.alignment import Alignment
from itg_torch.align.dictionary import entries_of
from itg_torch.align.hints import Hints
from itg_torch.align.statistical.stage import Stage
from itg_torch.align.training import Training
from itg_torch.corpus.backlog import Backlog
from itg_torch.corpus.bracketing import Brackets, Given
from itg_torch.corpus.source import Pairs, Source
from itg_torch.corpus.subwords import Pieces, as_words
from itg_torch.formats import configs
from itg_torch.formats.columns import Columns
from itg_torch.formats.grammars import read_rules
from itg_torch.formats.lexicons import Entry, read_translations
from itg_torch.runtime.files import PathLike
from itg_torch.runtime.progress import Progress
from itg_torch.runtime.run import Run, make_run
from itg_torch.search.astar import ExactSearch

WITHOUT_CORPUS = {"ibm1": {"iterations": 0}, "hmm": {"iterations": 0}}  # the config of `pretrained`
_RESTATED = 1000  # results that are restated over subwords together, unless a reader waits


class Aligner:
    """A trained word aligner. Get one from `train`, `pretrained` or `load`.

    A pair is a source and a target, each a list of tokens or a string, which is cut at spaces and
    tabs. In place of pairs there may be rows that are mappings, a data frame, or the path of a
    joint file. A pair's links depend on the model and on that pair alone.
    """

    _learnt: tuple[Source, Training] | None = None  # from a source that may be aligned next
    _device: Any = "cpu"  # unless a call names one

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
        source = Source.of(pairs, columns, encoding)
        run = make_run(threads, device, progress, source.ranks)
        entries = read_translations(lexicon) if isinstance(lexicon, str | os.PathLike) else lexicon
        brackets = Brackets(source_brackets, target_brackets, source.encoding)
        if isinstance(model, str | os.PathLike):
            model, encoder = cls.load(model, encoder=encoder), None
        old = None if model is None else model._model
        given_rules = read_rules(rules, source.encoding) if rules else ()
        hints = Hints(gold, entries, dev, given_rules, brackets, encoder, old)
        training = Training(as_words(source, subwords), config, tokenize, run, hints, steps)
        aligner = cls(training.model)
        if source is pairs:
            aligner._learnt = source, training
        return aligner

    @classmethod
    def pretrained(cls, encoder: PathLike, *, device: Any = None) -> "Aligner":
        """Make an aligner that needs no corpus, from an encoder and the shipped scorer.

        It is ready for any number of pairs, even one. With a corpus, `train` is more accurate, and
        can also tell whether the encoder knows its languages.

        Args:
            encoder: a Hugging Face encoder's folder or hub name.
            device: where this aligner runs, unless `align` is given another. The CPU by default.
        """
        aligner = cls.train([], WITHOUT_CORPUS, encoder=encoder, device=device or "cpu")
        aligner._device = device or "cpu"
        return aligner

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
        tokenize: bool = False,
        threads: int | None = None,
        device: Any = None,
    ) -> list[Alignment]:
        """Return one alignment for each pair, in order. An empty or too long pair gets no links.

        The arguments are as in `train`. Strings are also tokenised if the model was trained so.
        """
        return list(
            self.stream(
                pairs,
                columns=columns,
                encoding=encoding,
                subwords=subwords,
                source_brackets=source_brackets,
                target_brackets=target_brackets,
                tokenize=tokenize,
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
        tokenize: bool = False,
        threads: int | None = None,
        device: Any = None,
    ) -> Iterator[Alignment]:
        """Do as `align`, but lazily and in constant memory."""
        source = Source.of(pairs, columns, encoding)
        source.originals = Backlog(spills=False)
        brackets = Brackets(source_brackets, target_brackets)
        run = make_run(threads, self._device if device is None else device, None)
        return self._stream(source, run, brackets, subwords, tokenize)

    def _stream(
        self,
        source: Source,
        run: Run,
        brackets: Brackets | None = None,
        subwords: str | None = None,
        tokenize: bool = False,
        exact: ExactSearch | None = None,
        finish: aligning.Finish = aligning.align,
        posteriors: bool = True,
    ) -> Iterator[Any]:
        """Do as `stream`, with the choices that only the commands have.

        They may search by A*, and save time by having `finish` make less than whole alignments, or
        by going without the `posteriors` of subwords.
        """
        if self._learnt is not None and self._learnt[0] is source:
            results = self._learnt[1].alignments(exact, finish)
        else:
            model, pairs = aligning.searching(self._model, exact), as_words(source, subwords)
            results = aligning.stream(
                model, pairs, tokenize, run, brackets, finish, source.is_piped
            )
        if source.originals is None:
            return results
        is_raw = tokenize or self._model.settings.tokenize
        pieces = None if subwords is None else Pieces(subwords, is_raw)
        given, together = run.ranks.own(source.originals), 1 if source.is_piped else _RESTATED
        return originals.restored(results, given, pieces, posteriors, together)

    def _require_text(self) -> None:
        """Refuse to go on if the source that this was trained on had nothing to learn from."""
        if self._learnt is not None:
            self._learnt[1].require_text()

    def dictionary(
        self, min_count: float = 0.5, *, cased: bool = False, top: int | None = None
    ) -> list[Entry]:
        """List the word pairs with at least so many expected links: common words and likely pairs
        first.

        Args:
            min_count: of a pair in all its spellings.
            cased: spell the words in each way that the text did.
            top: keep so many for each source word.
        """
        return entries_of(self._model.lexicon, min_count, cased, top)

    def __repr__(self) -> str:
        source, target = (len(side.words) for side in self._model.lexicon.vocabularies)
        return f"<Aligner {self._model.settings.model}: {source:,} x {target:,} words>"
