"""Tuning the phrase model's weights for expected BLEU over n-best lists (Smith and Eisner 2006).

Like MERT it alternates decoding and optimising over all lists so far. Its objective is smooth, so
it takes many features, and needs no random restarts. Zens et al. (2004, section 2) train the
weights by maximum entropy.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from itg_torch.corpus.text import number_sentences
from itg_torch.formats.lattices import Lattice
from itg_torch.runtime.arrays import offsets_of
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.run import Run
from itg_torch.runtime.threads import map_all
from itg_torch.translate.decode.phrase.features import Layout
from itg_torch.translate.decode.phrase.system import PhraseSystem

_SHARPNESS = 20.0  # of the distribution over a list, for weights whose sizes sum to 1
_PULL = 0.15  # towards the last weights, in log BLEU for each squared unit
_SENTENCE, _STATISTICS, _FEATURES = 0, slice(1, 11), slice(11, None)  # the columns of a list
_PLACE = Layout().place
_UNTUNED = _PLACE["UnknownWordPenalty0"]


def bleu_statistics(outputs: Sequence[Sequence[str]], reference: Sequence[str]) -> np.ndarray:
    """Compute sacreBLEU's (outputs, 10) statistics against one reference, for many outputs at
    once.
    """
    text = number_sentences([reference, *outputs])
    sentence = np.repeat(np.arange(len(outputs) + 1), text.lengths)
    rows = np.zeros((len(outputs) + 1, 10))
    gram = np.zeros(len(sentence), np.int64)
    rows[:, 0] = text.lengths
    rows[:, 1] = len(reference)
    for n in range(4):
        size = max(len(sentence) - n, 0)
        gram = np.unique(gram[:size] * len(text.words) + text.tokens[n:], return_inverse=True)[1]
        whole = sentence[:size] == sentence[n:]
        keys, counts = np.unique(sentence[:size][whole] << 32 | gram[whole], return_counts=True)
        owner = keys >> 32
        kind = keys & 0xFFFFFFFF
        allowed = np.bincount(kind, counts * (owner == 0))[kind]
        rows[:, 2 + n] = np.bincount(owner, np.minimum(counts, allowed), len(rows))
        rows[:, 6 + n] = np.maximum(text.lengths - n, 0)
    return rows[1:]


def _log_bleu(totals: np.ndarray) -> tuple[float, np.ndarray]:
    """Compute log BLEU and its gradient, from the output's and reference's lengths, 4 matches and 4
    counts.
    """
    totals = totals + 0.1
    by_statistic = np.concatenate([[0, 0], 0.25 / totals[2:6], -0.25 / totals[6:]])
    shortfall = 100 * (totals[1] / totals[0] - 1)  # the brevity penalty, with its corner rounded
    by_statistic[0] = totals[1] / totals[0] ** 2 * (1 + np.tanh(2 * shortfall)) / 2
    log_penalty = -np.logaddexp(0, 4 * shortfall) / 400
    return np.log(totals[2:6] / totals[6:]).mean() + log_penalty, by_statistic


class _Lists(NamedTuple):
    """N-best lists, sorted by sentence."""

    sizes: np.ndarray  # of the lists
    fixed: np.ndarray  # (hypotheses,) the score of the features that are not tuned
    features: np.ndarray  # (hypotheses, tuned features)
    statistics: np.ndarray  # (hypotheses, 10) for BLEU


def _risk(weights: np.ndarray, start: np.ndarray, lists: _Lists) -> tuple[float, np.ndarray]:
    """Compute the risk and its gradient: minus the log BLEU of the expected statistics, plus a
    penalty for leaving `start`.
    """
    firsts = offsets_of(lists.sizes)[:-1]

    def by_list(reduce: np.ufunc, values: np.ndarray) -> np.ndarray:
        return np.repeat(reduce.reduceat(values, firsts), lists.sizes)

    scores = _SHARPNESS * (np.einsum("hf,f->h", lists.features, weights) + lists.fixed)
    probabilities = np.exp(scores - by_list(np.maximum, scores))
    probabilities /= by_list(np.add, probabilities)
    quality, by_statistic = _log_bleu(np.einsum("h,hs->s", probabilities, lists.statistics))
    gain = np.einsum("hs,s->h", lists.statistics, by_statistic)
    gain -= by_list(np.add, probabilities * gain)
    gradient = _SHARPNESS * np.einsum("h,hf->f", probabilities * gain, lists.features)
    moved = weights - start
    return _PULL * (moved**2).sum() - quality, 2 * _PULL * moved - gradient


def optimise(
    weights: np.ndarray, sentence: np.ndarray, features: np.ndarray, statistics: np.ndarray
) -> np.ndarray:
    """Minimise the risk on lists sorted by sentence. The weights' absolute values then sum to 1."""
    tuned = np.array(features.any(0))
    tuned[_UNTUNED] = False
    lists = _Lists(
        sizes=np.unique(sentence, return_counts=True)[1],
        fixed=features[:, _UNTUNED] @ weights[_UNTUNED],
        features=np.ascontiguousarray(features[:, tuned]),
        statistics=statistics,
    )
    start = weights[tuned] / max(abs(weights[tuned]).sum(), 1e-9)
    best = minimize(_risk, start, (start, lists), "L-BFGS-B", jac=True, options={"maxiter": 40}).x
    weights = weights.copy()
    weights[tuned] = best / max(abs(best).sum(), 1e-9)
    return weights


def with_weights(system: PhraseSystem, weights: np.ndarray) -> PhraseSystem:
    named = {name: weights[place].tolist() for name, place in _PLACE.items()}
    return replace(system, settings=system.settings.model_copy(update={"weights": named}))


def tune(
    system: PhraseSystem,
    dev: Sequence[tuple[Lattice, Sequence[str]]],
    run: Run,
    checkpoints: Checkpoints,
) -> PhraseSystem:
    """Tune the weights on dev pairs.

    Each round's lists are a checkpoint, so that a resumed build does not decode again.
    """
    tuning, search = system.settings.tuning, system.settings.search
    narrow = search.model_copy(update={"pops": min(search.pops, tuning.pops), "method": "beam"})
    current = replace(system, settings=system.settings.model_copy(update={"search": narrow}))
    pool = []

    def n_best_list(number: int) -> np.ndarray:
        source, reference = dev[number]
        paths = current.search(source, tuning.paths)
        statistics = bleu_statistics(list(current.spell(source, paths)), reference)
        return np.column_stack([np.full(len(statistics), number), statistics, paths.features])

    def decode() -> dict[str, Any]:
        lists = map_all(n_best_list, range(len(dev)), run.threads)
        return {"lists": np.concatenate(lists).astype(np.float32)}

    for done in range(tuning.rounds if dev else 0):
        pool.append(checkpoints.remember(f"round-{done}", decode)["lists"])
        rows = np.concatenate(pool)
        rows = rows[np.unique(rows.view(f"V{rows[0].nbytes}"), return_index=True)[1]]
        rows = rows[np.argsort(rows[:, _SENTENCE], kind="stable")].astype(np.float64)
        for name in system.settings.model.without:  # so that it is not tuned
            rows[:, _FEATURES][:, _PLACE[name]] = 0
        current = with_weights(
            current,
            optimise(
                current.weights, rows[:, _SENTENCE], rows[:, _FEATURES], rows[:, _STATISTICS].copy()
            ),
        )
        run.progress("Tuning", done + 1, tuning.rounds)
    return with_weights(system, current.weights) if pool else system
