"""From linked text to reordering rules, and from files to a reorderer."""

from collections.abc import Iterable, Sequence

import numpy as np

from itg_torch.align.alignment import Alignment
from itg_torch.corpus.text import number_sentences
from itg_torch.formats import arpa
from itg_torch.formats.reorderings import read_reorderings
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import PathLike
from itg_torch.translate.decode.settings import LatticeSettings
from itg_torch.translate.lm import kneser_ney
from itg_torch.translate.lm.model import LanguageModel
from itg_torch.translate.phrases.corpus import LinkedText, link_text
from itg_torch.translate.phrases.phrase_pairs import Linked
from itg_torch.translate.reorder import rules
from itg_torch.translate.reorder.chunker import Chunker, chunked
from itg_torch.translate.reorder.reorderer import Reorderer


def linked(alignments: Iterable[Alignment], trees: bool = False) -> tuple[LinkedText, np.ndarray]:
    """Return the text with its links, and each link's probability, which is 0 outside the tree."""
    certainty: list[float] = []

    def rows() -> Iterable[tuple]:
        for result in alignments:
            certainty.extend(map(float.__mul__, result.probabilities, result._in_tree))
            yield result.source, result.target, result.links, result.tree if trees else None

    return link_text(rows()), np.array(certainty, np.float32)


def learn(
    settings: LatticeSettings,
    sentences: Sequence[Sequence[str]],
    corpus: Linked,
    chunker: Chunker | None,
) -> tuple[Reorderer, np.ndarray]:
    """Learn a reorderer from precise links.

    Also return the source words' positions in their new order.
    """
    units = rules.Units.of(list(chunked(sentences, chunker)), corpus, settings.level)
    learnt = rules.learn(units, settings.longest, settings.min_count, settings.min_probability)
    if not len(learnt.left):
        raise InputError("the text gives no rules. Give more text, or prune less.")
    text = number_sentences(sentences)
    order = units.word_order
    language = kneser_ney.estimate(text._replace(tokens=text.tokens[order]), settings.order)
    return Reorderer(learnt, LanguageModel(language), chunker), order


def from_files(
    path: PathLike, language: PathLike | None, chunker: PathLike | None, encoding: str | None
) -> Reorderer:
    return Reorderer(
        read_reorderings(path, encoding),
        None if language is None else LanguageModel(arpa.read(language, encoding)),
        None if chunker is None else Chunker.load(chunker),
    )
