"""Building a translation system from parallel text, with checkpoints."""

from collections.abc import Iterator, Sequence
from itertools import count, takewhile

import numpy as np

from itg_torch.align.alignment import Alignment
from itg_torch.align.training import Training
from itg_torch.corpus.text import Text, number_sentences
from itg_torch.corpus.tokens import Tokens
from itg_torch.formats.orientations import Reordering
from itg_torch.runtime import archive
from itg_torch.runtime.checkpoints import Checkpoints, Contents
from itg_torch.runtime.run import Run
from itg_torch.translate.decode.phrase import risk
from itg_torch.translate.decode.phrase.features import reordering_name
from itg_torch.translate.decode.phrase.model import PhraseModel
from itg_torch.translate.decode.phrase.system import PhraseSystem
from itg_torch.translate.decode.settings import (
    PhraseModelSettings,
    PhraseSystemSettings,
    WordSystemSettings,
)
from itg_torch.translate.decode.word import tuning
from itg_torch.translate.decode.word.system import WordSystem
from itg_torch.translate.decode.word.table import WordTable
from itg_torch.translate.lm import kneser_ney
from itg_torch.translate.lm.classes import induce
from itg_torch.translate.lm.model import LanguageModel
from itg_torch.translate.phrases.corpus import LinkedText, concatenated, with_links
from itg_torch.translate.phrases.extraction import extract
from itg_torch.translate.phrases.phrase_pairs import Linked
from itg_torch.translate.phrases.table import PhraseTable
from itg_torch.translate.phrases.templates import Templates
from itg_torch.translate.reorder import learning as reordering
from itg_torch.translate.reorder.chunker import Chunker
from itg_torch.translate.reorder.reorderer import Reorderer, lattices_of
from itg_torch.translate.reorder.rules import reordered


def align(pairs: Sequence[Tokens], run: Run) -> Iterator[Alignment]:
    """Align without the short cuts for a large corpus, which cost a Japanese system over 2 BLEU."""
    training = Training(pairs, {"large": {"pairs": len(pairs) + 1}}, False, run)
    training.require_text()
    return training.alignments()


def word_system(
    settings: WordSystemSettings, pairs: Sequence[Tokens], dev: Sequence[Tokens], run: Run
) -> WordSystem:
    results = (result for result in align(pairs, run) if result.score is not None)
    table = WordTable.count(
        (aligned.source, aligned.target, aligned.tree.links) for aligned in results
    )
    language = kneser_ney.estimate(
        number_sentences(target for _, target in pairs), settings.table.order
    )
    return tuning.tune(WordSystem(settings, table, LanguageModel(language)), dev, run)


def phrase_system(
    settings: PhraseSystemSettings,
    pairs: Sequence[Tokens],
    dev: Sequence[Tokens],
    chunker: Chunker | None,
    run: Run,
    checkpoints: Checkpoints,
) -> tuple[PhraseSystem, Reorderer | None]:
    phrases, lattice = settings.model.phrases, settings.lattice

    def links() -> Contents:
        text, certainty = reordering.linked(align(pairs, run), trees=phrases != "links")
        found = {"words": text.words, "certainty": certainty, "spans": text.spans}
        return found | text.corpus._asdict()

    def models() -> Contents:
        stored = checkpoints.remember("links", links)
        reorderer = None
        corpus = Linked(*(stored[name] for name in Linked._fields))
        spans = np.zeros((0, 5), np.int64) if phrases == "links" else stored["spans"]
        original = LinkedText(stored["words"], corpus, spans, phrases != "trees")
        if lattice.level != "none":
            precise = with_links(corpus, stored["certainty"] > lattice.link_probability)
            reorderer, order = reordering.learn(
                lattice, [pair[0] for pair in pairs], precise, chunker
            )
            if lattice.phrases != "original":
                moved = reordered(corpus, order)
                corpus = concatenated(corpus, moved) if lattice.phrases == "both" else moved
        targets = number_sentences(target for _, target in pairs)
        return state_of(phrase_model(settings.model, original, corpus, targets, run), reorderer)

    model, reorderer = restore(checkpoints.remember("model", models))
    dev = [pair for pair in dev if 0 < len(pair[0]) <= settings.search.piece]
    dev = dev[: settings.tuning.sentences]
    lattices = lattices_of([source for source, _ in dev], reorderer, settings.search.density)
    held_out = list(zip(lattices, (reference for _, reference in dev), strict=True))
    return risk.tune(PhraseSystem(settings, model), held_out, run, checkpoints), reorderer


def phrase_model(
    settings: PhraseModelSettings, text: LinkedText, extracted: Linked, targets: Text, run: Run
) -> PhraseModel:
    """Estimate the tables and language models.

    Phrases come from `extracted`, which is the text's corpus or a reordering of it.
    """
    corpus = text.corpus
    size = len(text.words)
    text = text._replace(corpus=extracted)
    run.progress("Phrases and language models", 0, 2)
    table = PhraseTable.of(extract(text, settings.longest), settings.targets)
    run.progress("Phrases and language models", 1, 2)
    words = LanguageModel(kneser_ney.estimate(targets, settings.order))
    of_target = induce(corpus.target, corpus.target_offsets, size, settings.classes)
    classes, templates = None, None
    if settings.class_order:
        names = list(map(str, range(settings.classes)))
        by_class = Text(names, of_target[corpus.target], corpus.target_offsets)
        classes = LanguageModel(kneser_ney.estimate(by_class, settings.class_order))
    if settings.templates:
        of_source = induce(corpus.source, corpus.source_offsets, size, settings.classes)
        templates = Templates.of(text, (of_source, of_target), settings.classes, settings.longest)
    run.progress("Phrases and language models", 2, 2)
    return PhraseModel(table, words, classes, of_target if classes else None, templates)


def state_of(model: PhraseModel, reorderer: Reorderer | None) -> Contents:
    return {"word_classes": model.word_classes} | archive.from_states(
        table=model.table,
        lm=model.words,
        classes=model.classes,
        templates=model.templates,
        reorderer=reorderer,
        **{reordering_name(number): table for number, table in enumerate(model.reorderings)},
    )


def restore(state: Contents) -> tuple[PhraseModel, Reorderer | None]:
    table = PhraseTable.restore(archive.part(state, "table"))
    size = len(table.words)
    longest = table.source.shape[1]
    classes, templates, reorderer = (
        archive.part(state, name) for name in ("classes", "templates", "reorderer")
    )
    has_classes = bool(classes) and state["word_classes"] is not None
    reorderings = takewhile(bool, (archive.part(state, reordering_name(k)) for k in count()))
    model = PhraseModel(
        table,
        LanguageModel.restore(archive.part(state, "lm")),
        LanguageModel.restore(classes) if classes else None,
        archive.expect(state["word_classes"], np.int32, size, most=1000) if has_classes else None,
        Templates.restore(templates, size, longest) if templates else None,
        [Reordering.restore(part, len(table.source)) for part in reorderings],
    )
    if model.templates and model.templates.table.features.shape[1] != table.features.shape[1]:
        raise ValueError("the templates have other scores")
    return model, Reorderer.restore(reorderer) if reorderer else None
