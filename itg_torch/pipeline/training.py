"""From parallel text, with gold links and a word list if there are any, to a model."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import compress
from typing import Any, NamedTuple

from itg_torch.chart.forest.guided_kernel import MAX_WORDS
from itg_torch.formats.grammars import Rule
from itg_torch.formats.lexicons import Translation
from itg_torch.formats.links import Links, as_links
from itg_torch.formats.parts import whole
from itg_torch.metrics.alignment import score_links
from itg_torch.models import em
from itg_torch.models.directional import Hmm
from itg_torch.models.encoder.record import lasting_name, open_encoder
from itg_torch.models.nonterminals import names_in
from itg_torch.models.schedule import model_of
from itg_torch.models.settings import Settings
from itg_torch.models.shards import Shards
from itg_torch.models.stage import Stage
from itg_torch.pipeline import aligning, beginning, corpora, inputs, refining, resuming
from itg_torch.pipeline import config as configs
from itg_torch.pipeline.bracketing import Brackets, Sentences
from itg_torch.pipeline.inputs import Pair
from itg_torch.pipeline.mistakes import Watch
from itg_torch.pipeline.refining import Gold
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import PathLike
from itg_torch.runtime.ranks import Ranks
from itg_torch.runtime.run import Run
from itg_torch.search.astar import ExactSearch


class Hints(NamedTuple):
    """What is known besides the text."""

    gold: Iterable[Sequence[Any]] | None = None  # source, target, links
    lexicon: Iterable[Sequence[Any]] | None = None  # source word, target word[, probability]
    dev: Iterable[Sequence[Any]] | None = None  # like the gold, but only to decide when to stop
    rules: Sequence[Rule] = ()
    brackets: Brackets = Brackets()
    encoder: PathLike | None = None  # a folder, or a name on the hub
    model: Stage | None = None  # to go on from


class Training:
    """A model and the text that it has just learnt from, which it can align without rereading."""

    def __init__(
        self,
        pairs: Iterable[Pair],
        config: configs.Config,
        tokenize: bool,
        run: Run,
        hints: Hints = Hints(),  # noqa: B008 (it is immutable)
        checkpoints: PathLike | None = None,
    ) -> None:
        settings = _settings(config, tokenize, hints)
        gold = [] if hints.gold is None else _checked_gold(hints.gold)
        dev = [] if hints.dev is None else _checked_gold(hints.dev)
        translations = beginning.checked_translations(
            () if hints.lexicon is None else hints.lexicon
        )
        text = hints.brackets.on(inputs.checked_pairs(pairs, settings.tokenize), settings)
        self._run = run
        name = "" if hints.encoder is None else lasting_name(hints.encoder)
        encoder = None if hints.encoder is None else open_encoder(name, run.device)
        text = _with_gold(text, gold + dev, run.ranks) if gold or dev else text
        self.corpus = corpora.read(text, run.ranks)
        old = hints.model
        Watch(settings.tokenize, old.lexicon.vocabularies if old else None).look_at(self.corpus[0])
        folded, lexicon, given, earlier = beginning.beginning(
            self.corpus, settings.lexicon, translations, old, run.ranks
        )
        self.shards = aligning.shards_of(folded, lexicon, keep=True)
        size = run.ranks.total(self.shards.pairs)
        if old is not None:
            self.require_text()

        def error(model: Stage) -> float:
            results = aligning.stream(
                replace(model, encoder=record),
                (pair for pair, _ in dev),
                False,
                Run(run.threads, run.device, said=run.said),
            )
            return score_links(
                (result.links for result in results), (links for _, links in dev)
            ).aer

        @lru_cache(1)
        def sample(share: float) -> Shards | None:
            pairs = round(share * min(settings.ibm1.sample, size))
            if pairs >= size:
                return None
            some = corpora.sample_of(self.corpus, folded, pairs, run.ranks)
            if not run.ranks.total(len(some[0].lengths)):
                return None
            return Shards([some], self.shards.words, keep=True)

        record = self._similarities = None
        if old is not None and old.encoder is not None:
            from itg_torch.pipeline import encoding

            record = old.encoder
            self._similarities = encoding.sampled(record, settings, whole(self.corpus), run)
        elif encoder is not None:
            from itg_torch.pipeline import encoding  # and with it torch

            plain = _changed(settings, {"model": "hmm"})
            shards = sample(1.0) or self.shards
            statistics = em.train(plain, lexicon, shards, run, em.Guidance(given))
            assert isinstance(statistics, Hmm)
            if found := encoding.fitted(name, encoder, statistics, whole(self.corpus), run):
                record, self._similarities = found
        if record is not None:
            self.shards = Shards(folded, self.shards.words, self._similarities, keep=True)

        is_large = size >= settings.large.pairs and model_of(settings).takes_short_cuts
        is_large = is_large and record is None  # a sample has no encoder's similarities
        guidance = em.Guidance(
            given, hints.rules, error if dev else None, sample, is_large, earlier
        )
        hinted = translations, str(hints.rules), [sorted(map(sorted, links)) for _, links in dev]
        facts = resuming.facts(settings, hinted, self.corpus, folded, record, old)
        of_rank = Checkpoints(checkpoints, facts)
        digests = [part["digest"] for part in run.ranks.gather({"digest": of_rank.digest})]
        self.model = em.train(
            settings, lexicon, self.shards, run, guidance, Checkpoints(checkpoints, digests)
        )
        sample.cache_clear()
        self.model = replace(self.model, encoder=record)
        taught = [[*pair, *map(sorted, links)] for pair, links in gold]
        later = Checkpoints(checkpoints, [digests, settings.model_dump(), taught])
        self.model = refining.refined(self.model, gold, self.corpus, run, later)

    def require_text(self) -> None:
        if not self._run.ranks.total(self.shards.pairs):
            raise InputError("no pair has words on both sides, so there is nothing to learn from.")

    def alignments(
        self, exact: ExactSearch | None = None, finish: aligning.Finish = aligning.align
    ) -> Iterator[Any]:
        model, shards = aligning.searching(self.model, exact), self.shards
        if model.encoder is not None and model.encoder.tuned:
            shards = aligning.shards_for(model, self.corpus, self._run)
        elif self._similarities is not None:
            self._similarities.encode(self._run)
        return finish(model, self.corpus, shards, self._run, 0)


def _changed(settings: Settings, changes: dict[str, Any]) -> Settings:
    return configs.load(Settings, "default", settings.model_dump(exclude_none=True), **changes)


def _settings(config: configs.Config, tokenize: bool, hints: Hints) -> Settings:
    """The config's, changed to the form of its model that can use the hints."""
    if hints.model is not None:
        return _going_on(hints.model, config, tokenize, hints)
    settings = configs.load(Settings, "default", config, **({"tokenize": True} if tokenize else {}))
    if hints.brackets.given or hints.rules:
        settings = _changed(settings, model_of(settings).for_brackets_and_rules(settings))
    if hints.rules:
        if not model_of(settings).takes_rules:
            raise InputError(f"model {settings.model!r} takes no rules. Give --config sitg.")
        settings = _changed(settings, {"grammar": {"names": names_in(hints.rules)}})
    if hints.encoder is not None and not model_of(settings).takes_encoder:
        raise InputError(f"model {settings.model!r} takes no encoder. Use the default model.")
    if hints.encoder is None and settings.tuning is not None and settings.tuning.links == "own":
        raise InputError("the config tunes an encoder, but there is none. Give --encoder.")
    if hints.gold is None:
        if model_of(settings).needs_gold:
            raise InputError(
                f"model {settings.model!r} needs gold links. Give them with itg train --gold."
            )
        return settings
    return _for_gold(settings, hints)


def _going_on(model: Stage, config: configs.Config, tokenize: bool, hints: Hints) -> Settings:
    if config is not None or hints.rules or hints.encoder is not None:
        raise InputError(
            "a model goes on with its own config, rules and encoder. Drop those, or the model."
        )
    settings = _changed(model.settings, {"tokenize": True} if tokenize else {})
    return settings if hints.gold is None else _for_gold(settings, hints)


def _for_gold(settings: Settings, hints: Hints) -> Settings:
    if hints.brackets.given:
        raise InputError(
            "the model that learns from gold cannot follow brackets. Drop one of them."
        )
    settings = _changed(settings, model_of(settings).for_gold())
    if not model_of(settings).needs_gold:
        raise InputError(f"model {settings.model!r} cannot learn from gold. Use the default model.")
    return settings


def _checked_gold(gold: Iterable[Sequence[Any]]) -> Gold:
    """The pairs that can teach something. Their text is never retokenised, as links count it."""
    items = list(gold)
    checked = []
    if any(isinstance(item, str | Mapping) or len(item) != 3 for item in items):
        raise InputError("gold must be a list of (source, target, links).")
    pairs = inputs.token_pairs((item[:2] for item in items), False)
    for number, ((source, target), item) in enumerate(zip(pairs, items, strict=True), 1):
        links = as_links(item[2], len(source), len(target), f"gold pair {number:,}")
        if links.possible and max(len(source), len(target)) <= MAX_WORDS:
            checked.append(((source, target), links))
    if len(checked) < 2:
        raise InputError(
            "the gold has fewer than 2 pairs with links. Give more; 100 is a good start."
        )
    return checked


def _with_gold(pairs: Iterable[Sentences], gold: Gold, ranks: Ranks) -> Iterator[Sentences]:
    """The text, then the gold's pairs that it lacks. A pair seen twice would look too certain."""
    seen = {(tuple(source), tuple(target)): 0 for (source, target), _ in gold}
    for source, target in inputs.token_pairs(pairs, False):
        if (pair := (tuple(source), tuple(target))) in seen:
            seen[pair] = 1
        yield source, target
    yield from compress(seen, ranks.total(list(seen.values())) == 0)


def translations_in(pairs: Iterable[Pair], links: Iterable[Links]) -> list[Translation]:
    """Each word's translations by relative frequency, among links of the text."""
    counts = Counter(
        (source[i], target[j])
        for (source, target), pair_links in zip(
            inputs.token_pairs(pairs, False), links, strict=True
        )
        for i, j in sorted(pair_links.sure)
    )
    totals = Counter(source for source, _ in counts.elements())
    return [(source, target, count / totals[source]) for (source, target), count in counts.items()]
