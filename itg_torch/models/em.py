"""The one EM loop, and the order of the models that it trains."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.sparse import csr_array

from itg_torch.formats import archive
from itg_torch.formats.grammars import Rule
from itg_torch.jit.decorators import ordered_map
from itg_torch.models import word_pairs
from itg_torch.models.directional import Hmm, Model1
from itg_torch.models.lexicalised import Blitg, Litg
from itg_torch.models.lexicon import Lexicon, collect
from itg_torch.models.nonterminals import General
from itg_torch.models.seeded import SeededItg
from itg_torch.models.settings import Settings
from itg_torch.models.shards import Batch, Shard, Shards
from itg_torch.models.sitg import Sitg
from itg_torch.models.stage import Counts, Run, Stage
from itg_torch.runtime.checkpoints import Steps
from itg_torch.runtime.ranks import add_to

Result = TypeVar("Result")


class Guidance(NamedTuple):
    """What steers training besides the text."""

    given: csr_array | None = None  # counts of word pairs
    rules: Sequence[Rule] = ()  # where the nonterminals start
    error: Callable[[Stage], float] | None = None  # the last stage stops before this rises
    sample: Callable[[], Shards | None] = lambda: None  # enough text for Model 1 to start another


def schedule(settings: Settings) -> list[tuple[str, type[Stage], int]]:
    """The name, model and iterations of each stage. The last model is the one that aligns."""
    if settings.model == "supervised":
        from itg_torch.models.supervised import Supervised  # the one stage that always needs torch

        return [
            ("Model 1", Model1, settings.ibm1.iterations),
            ("HMM", Supervised, settings.hmm.iterations),
        ]
    sitg = ("SITG", Sitg, settings.sitg.iterations)
    later: dict[str, list[tuple[str, type[Stage], int]]] = {
        "ibm1": [],
        "hmm": [("HMM", Hmm, settings.hmm.iterations)],
        "itg": [("HMM", SeededItg, settings.hmm.iterations)],
        "sitg": [sitg],
        "general": [sitg, ("Nonterminals", General, settings.grammar.iterations)],
        "litg": [sitg, ("LITG", Litg, settings.grammar.iterations)],
        "blitg": [sitg, ("BLITG", Blitg, settings.grammar.iterations)],
    }
    return [("Model 1", Model1, settings.ibm1.iterations), *later[settings.model]]


def over_batches(
    lexicon: Lexicon, shard: Shard, work: Callable[[Batch, str | None], Result], run: Run
) -> Iterator[tuple[Batch, Result]]:
    """Work on a shard's batches, and yield them in order."""
    batches = shard.batches(lexicon.ratios(shard))
    threads = run.threads if run.device is None else 1
    return ordered_map(lambda batch: (batch, work(batch, run.device)), batches, threads)


def iterate(
    model: Stage, shards: Shards, run: Run, name: str, given: csr_array | None = None
) -> Stage:
    """One iteration. `given` holds counts of word pairs that are added to the expected ones."""
    totals: Counts = {} if given is None or run.ranks.rank else {"links": given}

    def expect(batch: Batch, device: str | None) -> tuple[tuple[np.ndarray, np.ndarray], Counts]:
        credit, _, counts = model.expect(batch, device)
        return word_pairs.worth_adding(batch.slots, credit), counts

    done = 0
    for shard in shards:
        sums = np.zeros((len(shard.partners), 2))
        for batch, (credit, counts) in over_batches(model.lexicon, shard, expect, run):
            word_pairs.add_credit(*credit, sums)
            add_to(totals, counts)
            done += batch.size
            run.progress(name, done, shards.pairs)
        totals["links"] = collect(shard, sums, totals.get("links"))
    totals = run.ranks.totals(totals)
    return model.maximise(model.lexicon.reestimated(totals.pop("links"), run.threads), totals)


def train(
    settings: Settings,
    lexicon: Lexicon,
    shards: Shards,
    run: Run,
    guidance: Guidance,
    steps: Steps | None = None,
) -> Stage:
    """Train each stage in turn, from the lexicon and the parameters that the one before it left.

    Rank 0 keeps the model in `steps` after each iteration. Training goes on from one found there.
    """
    stages, steps, inherited = schedule(settings), steps or Steps(), Counts()
    kept = run.ranks.gather({} if run.ranks.rank else steps.recall("em") or {})[0]
    any_pairs = run.ranks.total(shards.pairs)
    for number, (name, kind, iterations) in enumerate(stages):
        done, least = 0, math.inf
        if number < kept.get("stage", 0):
            continue
        if number == kept.get("stage"):
            done, least = kept["iteration"], kept["error"]
            lexicon = lexicon.restored(archive.part(kept, "lexicon"))
            inherited = archive.part(kept, "model")
        model = kind.start(settings, lexicon)
        model = replace(model, parameters={**model.parameters, **inherited})
        if guidance.rules and isinstance(model, General) and not done:
            model = model.with_rules(guidance.rules)
        text = (number == 0 and len(stages) > 1 and guidance.sample()) or shards
        for iteration in range(done + 1, iterations + 1 if any_pairs else 0):
            step = f"{name}, iteration {iteration} of {iterations}"
            trained = iterate(model, text, run, step, guidance.given)
            if guidance.error is not None and number == len(stages) - 1:
                error = float(run.ranks.total(guidance.error(trained))) / run.ranks.size
                logging.getLogger(__name__).info(f"{step}: dev AER {100 * error:.2f}")
                if error > least:
                    break
                least = error
            model = trained
            if not run.ranks.rank:
                place = {"stage": number, "iteration": iteration, "error": least}
                steps.keep("em", place | model.state())
        lexicon, inherited = model.lexicon, dict(model.parameters)
    return model
