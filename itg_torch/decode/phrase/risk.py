"""Tuning the phrase model's weights for expected BLEU over n-best lists (Smith and Eisner 2006).

Like MERT it alternates decoding and optimising over all lists so far. Its objective is smooth, so
it takes many features, and needs no random restarts.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize

from itg_torch.decode.phrase.model import PLACE
from itg_torch.decode.phrase.system import PhraseSystem
from itg_torch.formats.corpus import offsets_of
from itg_torch.formats.lattices import Lattice
from itg_torch.jit.decorators import ordered_map
from itg_torch.metrics.translation import bleu_statistics
from itg_torch.models.stage import Run
from itg_torch.runtime.checkpoints import Steps

_SHARPNESS = 20.0  # of the distribution over a list, for weights whose sizes sum to 1
_PULL = 0.15  # towards the last weights, in log BLEU for each squared unit
_UNTUNED = PLACE["UnknownWordPenalty0"]


def _log_bleu(totals: np.ndarray) -> tuple[float, np.ndarray]:
    """And its gradient, from output length, reference length, 4 matches and 4 counts."""
    totals = totals + 0.1
    slope = np.concatenate([[0, 0], 0.25 / totals[2:6], -0.25 / totals[6:]])
    shortfall = 100 * (totals[1] / totals[0] - 1)  # the brevity penalty, with its corner rounded
    slope[0] = totals[1] / totals[0] ** 2 * (1 + np.tanh(2 * shortfall)) / 2
    return np.log(totals[2:6] / totals[6:]).mean() - np.logaddexp(0, 4 * shortfall) / 400, slope


def optimise(
    weights: np.ndarray, sentence: np.ndarray, features: np.ndarray, statistics: np.ndarray
) -> np.ndarray:
    """Better weights for lists that are sorted by sentence, scaled so that their sizes sum to 1."""
    sizes = np.unique(sentence, return_counts=True)[1]
    starts, tuned = offsets_of(sizes)[:-1], np.array(features.any(0))
    tuned[_UNTUNED] = False
    fixed, values = (
        features[:, _UNTUNED] @ weights[_UNTUNED],
        np.ascontiguousarray(features[:, tuned]),
    )
    start = weights[tuned] / max(abs(weights[tuned]).sum(), 1e-9)

    def loss(own: np.ndarray) -> tuple[float, np.ndarray]:
        scores = _SHARPNESS * (np.einsum("hf,f->h", values, own) + fixed)
        shares = np.exp(scores - np.repeat(np.maximum.reduceat(scores, starts), sizes))
        shares /= np.repeat(np.add.reduceat(shares, starts), sizes)
        quality, slope = _log_bleu(np.einsum("h,hs->s", shares, statistics))
        gain = np.einsum("hs,s->h", statistics, slope)
        gain -= np.repeat(np.add.reduceat(shares * gain, starts), sizes)
        gradient = _SHARPNESS * np.einsum("h,hf->f", shares * gain, values)
        return _PULL * ((own - start) ** 2).sum() - quality, 2 * _PULL * (own - start) - gradient

    best, weights = (
        minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 40}).x,
        weights.copy(),
    )
    weights[tuned] = best / max(abs(best).sum(), 1e-9)
    return weights


def with_weights(system: PhraseSystem, weights: np.ndarray) -> PhraseSystem:
    named = {name: weights[place].tolist() for name, place in PLACE.items()}
    return replace(system, settings=system.settings.model_copy(update={"weights": named}))


def tune(
    system: PhraseSystem,
    dev: Sequence[tuple[Lattice, Sequence[str]]],
    run: Run,
    steps: Steps,
) -> PhraseSystem:
    """`steps` keeps each round's lists, so that an interrupted build does not decode again."""
    tuning, search = system.settings.tuning, system.settings.search
    narrow = search.model_copy(update={"pops": min(search.pops, tuning.pops), "method": "beam"})
    current, pool = (
        replace(system, settings=system.settings.model_copy(update={"search": narrow})),
        [],
    )

    def one(number: int) -> np.ndarray:
        source, reference = dev[number]
        paths = current.search(source, tuning.paths)
        statistics = bleu_statistics(list(current.spell(source, paths)), reference)
        return np.column_stack([np.full(len(statistics), number), statistics, paths.features])

    def decode() -> dict[str, Any]:
        return {
            "lists": np.concatenate(list(ordered_map(one, range(len(dev)), run.threads))).astype(
                np.float32
            )
        }

    for done in range(tuning.rounds if dev else 0):
        pool.append(steps.remember(f"round-{done}", decode)["lists"])
        rows = np.concatenate(pool)
        rows = rows[np.unique(rows.view(f"V{rows[0].nbytes}"), return_index=True)[1]]
        rows = rows[np.argsort(rows[:, 0], kind="stable")].astype(np.float64)
        current = with_weights(
            current, optimise(current.weights, rows[:, 0], rows[:, 11:], rows[:, 1:11].copy())
        )
        run.progress("Tuning", done + 1, tuning.rounds)
    return with_weights(system, current.weights) if pool else system
