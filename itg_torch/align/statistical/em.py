"""Expectation maximisation (Dempster, Laird and Rubin 1977), for every model."""

import logging
import math
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from itertools import starmap
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

from itg_torch.align.settings import Settings
from itg_torch.align.statistical.lexicon import Lexicon
from itg_torch.align.statistical.link_counts import LinkCounts, WordRows
from itg_torch.align.statistical.shards import Shard, Shards
from itg_torch.align.statistical.stage import Counts, Stage
from itg_torch.formats.grammars import Rule
from itg_torch.runtime import archive
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.heap import release_free_memory
from itg_torch.runtime.ranks import add_to
from itg_torch.runtime.run import Run
from itg_torch.runtime.threads import ordered_map, prefetched

Result = TypeVar("Result")
_NEGLIGIBLE = 1e-7  # a link's expected count, which the lexicon goes without


class Earlier(NamedTuple):
    """A model's counts, which stand for its text in incremental EM (Neal and Hinton 1998).

    The first iteration goes without them. From a lexicon that is already sharp, known words would
    not take new partners.
    """

    links: csr_array  # of word pairs
    own: Counts  # for the last stage's parameters


class Guidance(NamedTuple):
    """What steers training besides the text."""

    given: csr_array | None = None  # counts of word pairs
    rules: Sequence[Rule] = ()  # where the nonterminals start
    error: Callable[[Stage], float] | None = None  # the last stage stops before this rises
    sample: Callable[[float], Shards | None] = lambda _: (
        None
    )  # of Model 1's text, by the fraction that is wanted
    is_large: bool = False  # whether to take the short cuts of `Settings.large`
    earlier: Earlier | None = None


def over_shards(
    lexicon: Lexicon, shards: Shards, work: Callable[[Shard, np.ndarray], Result], run: Run
) -> Generator[Result, None, None]:
    """Apply `work` to each shard and the lexicon's ratios for it, and yield the results in order.

    A thread does all that a shard needs. With a device, one thread only prepares the next shard.
    """

    def scored(make: Callable[[], Shard]) -> tuple[Shard, np.ndarray]:
        shard = make()
        return shard, lexicon.ratios(shard)

    if run.device is None:
        yield from ordered_map(lambda make: work(*scored(make)), shards.makers(), run.threads)
    else:
        with closing(prefetched(scored, shards.makers(), run.threads)) as ready:
            yield from starmap(work, ready)


def expected_counts(
    model: Stage,
    shards: Shards,
    run: Run,
    name: str,
    given: csr_array | None = None,
    negligible: float = _NEGLIGIBLE,
) -> tuple[LinkCounts, Counts]:
    """Do this rank's E-step. The `given` counts of word pairs join the expected ones."""
    totals: Counts = {}
    links = LinkCounts(model.lexicon.dictionary.shape, run.threads)
    if given is not None and not run.ranks.rank:
        links.add(WordRows.of_matrix(given))

    def count(shard: Shard, ratios: np.ndarray) -> tuple[int, WordRows, Counts]:
        sums, counts = model.count(shard, ratios, run.device, negligible)
        return shard.size, WordRows.of_slots(shard, sums), counts

    done = 0
    with closing(over_shards(model.lexicon, shards, count, run)) as results:
        for pairs, link_counts, counts in results:
            links.add(link_counts)
            add_to(totals, counts)
            done += pairs
            run.progress(name, done, shards.pairs)
    return links, totals


def maximised(
    model: Stage,
    links: LinkCounts,
    own: Counts,
    run: Run,
    earlier: Counts | None = None,
    is_brief: bool = False,
) -> Stage:
    """Sum the counts over the ranks, add any `earlier` ones, and do the M-step.

    `is_brief` is as for `Lexicon.reestimated`.
    """
    totals = run.ranks.totals(own | {"links": links.total()})
    add_to(totals, earlier or {})
    size = totals["links"].data.nbytes
    lexicon = model.lexicon.reestimated(totals.pop("links"), run.threads, is_brief)
    release_free_memory(size)
    return model.maximise(lexicon, totals)


def train(
    stages: Sequence[tuple[str, type[Stage], int]],
    settings: Settings,
    lexicon: Lexicon,
    shards: Shards,
    run: Run,
    guidance: Guidance,
    checkpoints: Checkpoints | None = None,
) -> Stage:
    """Train each stage in turn, from the lexicon and the parameters that the one before it left.

    A stage is a name, a model and a number of iterations. Rank 0 keeps a checkpoint after each
    iteration, and training resumes from one that it finds. It keeps none for a Model 1 that was cut
    short, which is quick and has large tables.
    """
    checkpoints = checkpoints or Checkpoints()
    large = settings.large if guidance.is_large else None
    negligible = large.negligible if large else _NEGLIGIBLE
    inherited = Counts()
    given, earlier = guidance.given, guidance.earlier
    if earlier is not None:
        given = earlier.links if given is None else given + earlier.links
    kept = run.ranks.gather({} if run.ranks.rank else checkpoints.recall("em") or {})[0]
    any_pairs = run.ranks.total(shards.pairs)
    for number, (name, kind, iterations) in enumerate(stages):
        done = 0
        least = math.inf
        if number < kept.get("stage", 0):
            continue
        if number == kept.get("stage"):
            done, least = kept["iteration"], kept["error"]
            lexicon = lexicon.restored(archive.part(kept, "lexicon"))
            inherited = archive.part(kept, "model")
        model = kind.start(settings, lexicon)
        lexicon = lexicon.without_counts()
        model = replace(model, parameters={**model.parameters, **inherited})
        if guidance.rules and model.takes_rules and not done:
            model = model.with_rules(guidance.rules)
        is_last = number == len(stages) - 1
        own = earlier.own if earlier and is_last else None
        if own and not done:
            model = model.going_on(own)
        later = sum(count for *_, count in stages[number + 1 :])
        starts_another = number == 0 and not is_last
        short_cuts = large if starts_another else None
        if short_cuts:
            iterations = max(iterations - short_cuts.fewer, min(iterations, 1))
        for iteration in range(done + 1, iterations + 1 if any_pairs else 0):
            step = f"{name}, iteration {iteration} of {iterations}"
            fraction = short_cuts.first if short_cuts and 1 == iteration < iterations else 1.0
            sample = guidance.sample(fraction) if starts_another else None
            is_first = not number and iteration == 1 and iterations + later > 1
            added = guidance.given if is_first else given
            counts = expected_counts(model, sample or shards, run, step, added, negligible)
            may_go_back = guidance.error is not None and is_last
            if not may_go_back:  # so that the old table and the new are never both in memory
                model = replace(model, lexicon=model.lexicon.without_counts())
            trained = maximised(model, *counts, run, own, is_brief=fraction < 1)
            if guidance.error is not None and may_go_back:
                error = float(run.ranks.total(guidance.error(trained))) / run.ranks.size
                logging.getLogger(__name__).info(f"{step}: dev AER {100 * error:.2f}")
                if error > least:
                    break
                least = error
            model = trained
            del trained
            if not run.ranks.rank and not short_cuts:
                place = {"stage": number, "iteration": iteration, "error": least}
                place |= {"block": run.ranks.block} if run.ranks.block > 1 else {}
                checkpoints.keep("em", place | model.state())
        lexicon = model.lexicon
        inherited = dict(model.parameters)
    return model
