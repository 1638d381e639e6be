"""The word aligner."""

import os
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from itg_torch.formats.grammars import read_rules
from itg_torch.formats.lexicons import Entry, read_translations
from itg_torch.models.stage import Stage
from itg_torch.pipeline import aligning, inputs, storage
from itg_torch.pipeline import config as configs
from itg_torch.pipeline.alignment import Alignment
from itg_torch.pipeline.bracketing import Brackets, Given
from itg_torch.pipeline.inputs import Pair
from itg_torch.pipeline.training import Hints, Training
from itg_torch.runtime.files import PathLike
from itg_torch.runtime.progress import Progress


class Aligner:
    """A trained word aligner. Get one from `train` or `load`.

    A pair is a source and a target, each a list of tokens or a string, which is cut at spaces and
    tabs. A pair's links depend on the model and on that pair alone.
    """

    def __init__(self, model: Stage) -> None:
        self._model = model

    @classmethod
    def train(
        cls,
        pairs: Iterable[Pair],
        config: configs.Config = None,
        *,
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
            encoder: a Hugging Face encoder's folder or hub name, to join with the statistics.
            gold: (source, target, links) to learn from, with links as a Pharaoh line or positions.
            lexicon: translations to start from: a file, or (source, target[, probability]).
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
        hints = Hints(gold, entries, dev, read_rules(rules) if rules else (), brackets, encoder)
        return cls(Training(pairs, config, tokenize, run, hints, steps).model)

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
        pairs: Iterable[Pair],
        *,
        source_brackets: Given = None,
        target_brackets: Given = None,
        threads: int | None = None,
        device: Any = "cpu",
    ) -> list[Alignment]:
        """One alignment for each pair, in order. An empty or too long pair gets no links."""
        return list(
            self.stream(
                pairs,
                source_brackets=source_brackets,
                target_brackets=target_brackets,
                threads=threads,
                device=device,
            )
        )

    def stream(
        self,
        pairs: Iterable[Pair],
        *,
        source_brackets: Given = None,
        target_brackets: Given = None,
        threads: int | None = None,
        device: Any = "cpu",
    ) -> Iterator[Alignment]:
        """As `align`, but lazily and in constant memory."""
        return aligning.stream(
            self._model,
            pairs,
            False,
            inputs.make_run(threads, device, None),
            Brackets(source_brackets, target_brackets),
        )

    def dictionary(self, min_count: float = 0.5) -> list[Entry]:
        """Word pairs with at least this many expected links; common words, likely pairs first."""
        lexicon = self._model.lexicon
        table = lexicon.dictionary.tocoo()
        order = np.lexsort((-table.data, table.row))
        order = order[table.data[order] >= min_count]
        rows, columns, counts = table.row[order], table.col[order], table.data[order]
        source, target = (side.words for side in lexicon.vocabularies)
        forward, backward = counts / lexicon.linked[0][rows], counts / lexicon.linked[1][columns]
        numbers = (
            np.minimum(forward, 1).tolist(),
            np.minimum(backward, 1).tolist(),
            counts.tolist(),
        )
        words = map(source.__getitem__, rows), map(target.__getitem__, columns)
        return list(map(Entry, *words, *numbers))

    def __repr__(self) -> str:
        source, target = (len(side.words) for side in self._model.lexicon.vocabularies)
        return f"<Aligner {self._model.settings.model}: {source:,} x {target:,} words>"
