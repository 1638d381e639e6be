"""What follows EM: gradient descent on gold links, or on the aligner's own sure ones."""

from dataclasses import replace

import numpy as np

from itg_torch.align import aligning
from itg_torch.align.hints import Gold
from itg_torch.align.statistical.stage import Stage
from itg_torch.corpus.parts import Corpus
from itg_torch.corpus.selection import even_sample, usable_pairs, where
from itg_torch.corpus.text import number_pairs
from itg_torch.corpus.tokens import Tokens
from itg_torch.formats.links import Links
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.ranks import ALONE
from itg_torch.runtime.run import Run


def refined(model: Stage, gold: Gold, corpus: Corpus, run: Run, checkpoints: Checkpoints) -> Stage:
    """Fit the scorer, and then tune the encoder. A tuned encoder would know the gold's answers."""
    if gold:
        model = with_scorer(model, gold, run, checkpoints)
    tuning = model.settings.tuning
    if model.encoder is None or tuning is None or tuning.links == "none":
        return model
    examples = gold + (own_links(model, corpus, run) if tuning.links == "own" else [])
    return with_tuned_encoder(model, examples, run, checkpoints) if examples else model


def with_scorer(model: Stage, gold: Gold, run: Run, checkpoints: Checkpoints) -> Stage:
    """Fit a model's scorer to the gold, all of which every rank has."""
    shards = aligning.shards_for(model, [number_pairs(pair for pair, _ in gold)], run)
    return model.fitted(shards, [links for _, links in gold], run, checkpoints)


def own_links(model: Stage, corpus: Corpus, run: Run) -> Gold:
    """Align a sample of all ranks' pairs.

    Whatever the model does not rule out is a possible link.
    """
    settings = model.settings.tuning
    assert settings is not None
    lines = []
    pairs: list[Tokens] = []
    sample = even_sample(corpus, settings.sample, run.ranks)
    for texts, (usable_lines, chosen) in zip(corpus, sample, strict=True):
        lines += usable_lines[chosen].tolist()
        source, target = where(usable_pairs(texts), chosen)
        pairs += zip(source.sentences(0, len(lines)), target.sentences(0, len(lines)), strict=True)
    results = aligning.stream(model, pairs, False, run._replace(ranks=ALONE))
    rows = []
    for line, result in zip(lines, results, strict=True):
        ranked = zip(result.links, result.probabilities, strict=True)
        sure = [link for link, probability in ranked if probability >= settings.sure]
        possible = result.links + np.argwhere(result.posteriors).tolist()
        rows.append([line, result.source, result.target, sure, possible])
    gathered = (row for part in run.ranks.gather({"rows": rows}) for row in part["rows"])
    return [
        ((source, target), Links(frozenset(map(tuple, sure)), frozenset(map(tuple, possible))))
        for _, source, target, sure, possible in sorted(gathered)
    ]


def with_tuned_encoder(model: Stage, examples: Gold, run: Run, checkpoints: Checkpoints) -> Stage:
    from itg_torch.align.supervised import tuning

    record, settings = model.encoder, model.settings
    assert record is not None
    assert settings.tuning is not None
    longest = settings.tuning.longest
    short = [
        tuning.Example(*pair, links) for pair, links in examples if max(map(len, pair)) <= longest
    ]
    if not short:
        raise InputError(
            f"no pair to tune the encoder on is within {longest} words. Raise tuning.longest, or"
            ' set tuning.links to "none".'
        )
    changes = tuning.tuned(
        record.encoder(run.device), record.layer, short, settings, run, checkpoints
    )
    for key, earlier in record.tuned.items():
        changes[key] = changes.get(key, np.float16(0)) + earlier
    return replace(model, encoder=replace(record, tuned=changes, opened={}))
