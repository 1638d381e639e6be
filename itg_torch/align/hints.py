"""What is known besides the text, and the form of the model that can use it."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from itg_torch.align.grammars.nonterminals import names_in
from itg_torch.align.schedule import model_of
from itg_torch.align.settings import Settings
from itg_torch.align.statistical.stage import Stage
from itg_torch.chart.forest.guided_kernel import MAX_WORDS
from itg_torch.corpus.bracketing import Brackets
from itg_torch.corpus.tokens import Pair, Tokens, token_pairs
from itg_torch.formats import configs
from itg_torch.formats.grammars import Rule
from itg_torch.formats.lexicons import Translation
from itg_torch.formats.links import Links, as_links
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.files import PathLike

Gold = list[tuple[Tokens, Links]]


class Hints(NamedTuple):
    """What is known besides the text."""

    gold: Iterable[Sequence[Any]] | None = None  # source, target, links
    lexicon: Iterable[Sequence[Any]] | None = None  # source word, target word[, probability]
    dev: Iterable[Sequence[Any]] | None = None  # like the gold, but only to decide when to stop
    rules: Sequence[Rule] = ()
    brackets: Brackets = Brackets()
    encoder: PathLike | None = None  # a folder, or a name on the hub
    model: Stage | None = None  # to go on from


def changed(settings: Settings, changes: dict[str, Any]) -> Settings:
    """Return a copy of some settings, with changes as a config would give them."""
    return configs.load(Settings, "default", settings.model_dump(exclude_none=True), **changes)


def settings_for(config: configs.Config, tokenize: bool, hints: Hints) -> Settings:
    """Load a config's settings, and change them to the form of its model that can use the hints."""
    if hints.model is not None:
        return _going_on(hints.model, config, tokenize, hints)
    settings = configs.load(Settings, "default", config, **({"tokenize": True} if tokenize else {}))
    if settings.model == "scored" or settings.scorer.knowledge:
        raise InputError(
            "training sets model 'scored' and scorer.knowledge. Drop them from the config."
        )
    if hints.brackets.given or hints.rules:
        settings = changed(settings, model_of(settings).for_brackets_and_rules(settings))
    if hints.rules:
        if not model_of(settings).takes_rules:
            raise InputError(f"model {settings.model!r} takes no rules. Give --config sitg.")
        settings = changed(settings, {"grammar": {"names": names_in(hints.rules)}})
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
    settings = changed(model.settings, {"tokenize": True} if tokenize else {})
    return settings if hints.gold is None else _for_gold(settings, hints)


def _for_gold(settings: Settings, hints: Hints) -> Settings:
    if hints.brackets.given:
        raise InputError(
            "the model that learns from gold cannot follow brackets. Drop one of them."
        )
    settings = changed(settings, model_of(settings).for_gold())
    if not model_of(settings).needs_gold:
        raise InputError(f"model {settings.model!r} cannot learn from gold. Use the default model.")
    return settings


def with_shipped_scorer(settings: Settings, knowledge: float) -> Settings:
    """Have the default model end with the shipped scorer, unless the settings rule that out.

    It counts by the encoder's `knowledge` of the languages, from 0 to 1.
    """
    assert settings.encoder is not None
    shipped, own = configs.load(Settings, "default", None).scorer, settings.scorer
    fits = all(getattr(own, x) == getattr(shipped, x) for x in ("width", "use_itg", "corrects"))
    if not (settings.encoder.scorer and fits and settings.model in ("itg", "supervised")):
        return settings
    model = "scored" if settings.model == "itg" else settings.model
    return changed(settings, {"model": model, "scorer": {"knowledge": knowledge}})


def checked_gold(gold: Iterable[Sequence[Any]]) -> Gold:
    """Check gold pairs, and keep those that can teach something. They are never tokenised again."""
    items = list(gold)
    checked = []
    if any(isinstance(item, str | Mapping) or len(item) != 3 for item in items):
        raise InputError("gold must be a list of (source, target, links).")
    pairs = token_pairs(item[:2] for item in items)
    for number, ((source, target), item) in enumerate(zip(pairs, items, strict=True), 1):
        links = as_links(item[2], len(source), len(target), f"gold pair {number:,}")
        if links.possible and max(len(source), len(target)) <= MAX_WORDS:
            checked.append(((source, target), links))
    if len(checked) < 2:
        raise InputError(
            "the gold has fewer than 2 pairs with links. Give more; 100 is a good start."
        )
    return checked


def translations_in(pairs: Iterable[Pair], links: Iterable[Links]) -> list[Translation]:
    """Estimate each word's translations by their relative frequency among the links of a text."""
    counts = Counter(
        (source[i], target[j])
        for (source, target), pair_links in zip(token_pairs(pairs), links, strict=True)
        for i, j in sorted(pair_links.sure)
    )
    totals = Counter(source for source, _ in counts.elements())
    return [(source, target, count / totals[source]) for (source, target), count in counts.items()]
