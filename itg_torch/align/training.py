"""From parallel text and hints to a trained model, in five steps.

The pairs are read, tokenised, numbered and sharded, and then the model is trained on the shards.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from itertools import compress
from typing import Any

from itg_torch.align import aligning, refining, resuming
from itg_torch.align.corpus_checks import CorpusChecks, warn_if_too_little
from itg_torch.align.encoder.record import Record, lasting_name, open_encoder
from itg_torch.align.hints import (
    Gold,
    Hints,
    changed,
    checked_gold,
    settings_for,
    with_shipped_scorer,
)
from itg_torch.align.initialisation import checked_translations, initialise
from itg_torch.align.schedule import model_of, schedule
from itg_torch.align.slips import SlipCheck
from itg_torch.align.statistical import em
from itg_torch.align.statistical.shards import Shards
from itg_torch.align.statistical.stage import Stage
from itg_torch.corpus import numbering
from itg_torch.corpus.parts import Corpus
from itg_torch.corpus.selection import sample_of
from itg_torch.corpus.tokens import Pair, Sentences, token_pairs
from itg_torch.formats import configs
from itg_torch.metrics.alignment import score_links
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import PathLike
from itg_torch.runtime.heap import release_free_memory
from itg_torch.runtime.ranks import Ranks
from itg_torch.runtime.run import Run
from itg_torch.search.astar import ExactSearch


class Training:
    """Trains a `model`, and keeps its text, which it can then align without reading it again."""

    def __init__(
        self,
        pairs: Iterable[Pair],
        config: configs.Config,
        tokenize: bool,
        run: Run,
        hints: Hints = Hints(),  # noqa: B008 (it is immutable)
        steps: PathLike | None = None,
    ) -> None:
        self._run, self._hints, self._steps = run, hints, steps
        self._settings = settings_for(config, tokenize, hints)
        self._check_hints()
        self.corpus = self._number(aligning.tokenised(pairs, self._settings, hints.brackets))
        self._shard()
        release_free_memory()
        self._fit_encoder()
        self.model = self._train()
        SlipCheck(self.model.lexicon, run).look_at(self.corpus, self.shards)

    def _check_hints(self) -> None:
        """Refuse a bad hint now, and not after a long text has been read."""
        hints = self._hints
        self._gold = [] if hints.gold is None else checked_gold(hints.gold)
        self._dev = [] if hints.dev is None else checked_gold(hints.dev)
        self._translations = checked_translations(() if hints.lexicon is None else hints.lexicon)
        self._encoder = None
        if hints.encoder is not None:
            name = lasting_name(hints.encoder)
            assert self._settings.encoder is not None
            reading = self._settings.encoder.reading()
            self._encoder = name, open_encoder(name, self._run.device, reading)

    def _number(self, pairs: Iterable[Sentences]) -> Corpus:
        """Number the tokens of the text and of the gold, and warn of what looks like a mistake."""
        ranks, old = self._run.ranks, self._hints.model
        if self._gold or self._dev:
            pairs = _with_gold(pairs, self._gold + self._dev, ranks)
        corpus = numbering.read(pairs, ranks, self._run.threads)
        known = old.lexicon.vocabularies if old else None
        CorpusChecks(self._settings.tokenize, known).look_at(corpus[0])
        has_help = old or self._encoder or self._translations or self._hints.rules
        if not has_help and len(corpus) == ranks.size == 1:
            warn_if_too_little(corpus[0])
        return corpus

    def _shard(self) -> None:
        """Build the vocabularies and the first lexicon, and cut the normalised text into shards."""
        ranks, old = self._run.ranks, self._hints.model
        self._start = initialise(
            self.corpus, self._settings.lexicon, self._translations, old, self._run
        )
        start, large = self._start, model_of(self._settings).is_cheap
        self.shards = aligning.shards_of(start.folded, start.lexicon, keep=True, large=large)
        self._pairs = ranks.total(self.shards.pairs)
        if old is not None:
            self.require_text()

    def _sample(self, fraction: float) -> Shards | None:
        """Shard a fraction of the pairs that Model 1 may use. None stands for the whole text."""
        pairs = round(fraction * min(self._settings.ibm1.sample, self._pairs))
        if pairs >= self._pairs:
            return None
        some = sample_of(self.corpus, self._start.folded, pairs, self._run.ranks)
        shards = Shards(some, self.shards.words, keep=True, large=True)
        return shards if self._run.ranks.total(shards.pairs) else None

    def _fit_encoder(self) -> None:
        """Choose a new encoder's layer and trust against the HMMs, or take an old model's."""
        run, old = self._run, self._hints.model
        self._record: Record | None = old.encoder if old else None
        self._similarities = None
        if self._record is None and self._encoder is None:
            return
        from itg_torch.align import encoder_fitting  # and with it torch

        fit = None
        if self._encoder is not None:
            plain = changed(self._settings, {"model": "hmm"})
            shards, guidance = self._sample(1.0) or self.shards, em.Guidance(self._start.given)
            hmm = em.train(schedule(plain), plain, self._start.lexicon, shards, run, guidance)
            if fit := encoder_fitting.fitted(*self._encoder, hmm, self.corpus, run):
                self._record = fit.record
                self._settings = with_shipped_scorer(self._settings, fit.knowledge)
        if self._record is not None:
            self._similarities = encoder_fitting.sampled(
                self._record, self._settings, self.corpus, run, fit
            )
            words, large = self.shards.words, model_of(self._settings).is_cheap
            self.shards = Shards(
                self._start.folded, words, self._similarities, keep=True, large=large
            )

    def _dev_error(self, model: Stage) -> float:
        """Measure a model's AER on the dev gold, on this rank alone and with no progress shown."""
        run = Run(self._run.threads, self._run.device, said=self._run.said)
        model = replace(model, encoder=self._record)
        results = aligning.stream(model, (pair for pair, _ in self._dev), False, run)
        return score_links((x.links for x in results), (links for _, links in self._dev)).aer

    def _digests(self) -> list[str]:
        """Digest what EM depends on in each rank, so that it resumes from no other run."""
        dev = [sorted(map(sorted, links)) for _, links in self._dev]
        hinted = self._translations, str(self._hints.rules), dev
        texts = self.corpus, self._start.folded
        facts = resuming.facts(self._settings, hinted, *texts, self._record, self._hints.model)
        own = {"digest": Checkpoints(self._steps, facts, self._run.threads).digest}
        return [part["digest"] for part in self._run.ranks.gather(own)]

    def _train(self) -> Stage:
        """Run EM, and then any gradient descent on gold links."""
        settings, start, digests = self._settings, self._start, self._digests()
        is_large = self._pairs >= settings.large.pairs and model_of(settings).takes_short_cuts
        guidance = em.Guidance(
            given=start.given,
            rules=self._hints.rules,
            error=self._dev_error if self._dev else None,
            sample=lru_cache(1)(self._sample),
            is_large=is_large and self._record is None,  # a sample has no encoder's similarities
            earlier=start.earlier,
        )
        train = partial(em.train, schedule(settings), settings, start.lexicon, self.shards)
        model = train(self._run, guidance, Checkpoints(self._steps, digests))
        del guidance  # which frees the sample
        taught = [[*pair, *map(sorted, links)] for pair, links in self._gold]
        later = Checkpoints(self._steps, [digests, settings.model_dump(), taught])
        model = replace(model, encoder=self._record)
        return refining.refined(model, self._gold, self.corpus, self._run, later)

    def require_text(self) -> None:
        if not self._pairs:
            raise InputError("no pair has words on both sides, so there is nothing to learn from.")

    def alignments(
        self, exact: ExactSearch | None = None, finish: aligning.Finish = aligning.align
    ) -> Iterator[Any]:
        model, shards = aligning.searching(self.model, exact), self.shards
        if model.encoder is not None and model.encoder.tuned:
            shards = aligning.shards_for(model, self.corpus, self._run)
        elif self._similarities is not None:
            self._similarities.encode(self._run)
        release_free_memory()
        return finish(model, self.corpus, shards, self._run, 0)


def _with_gold(pairs: Iterable[Sentences], gold: Gold, ranks: Ranks) -> Iterator[Sentences]:
    """Yield the text, then the gold's pairs that it lacks.

    A pair seen twice would look too certain.
    """
    seen = {(tuple(source), tuple(target)): 0 for (source, target), _ in gold}
    for source, target in token_pairs(pairs, False):
        if (pair := (tuple(source), tuple(target))) in seen:
            seen[pair] = 1
        yield source, target
    yield from compress(seen, ranks.total(list(seen.values())) == 0)
