"""Choosing a word-based system's few weights on dev text, by coordinate ascent on BLEU.

Zhang and Gildea (2006a) have no weights: theirs is a product of probabilities.
"""

from collections.abc import Sequence

from itg_torch.metrics.translation import bleu
from itg_torch.runtime.run import Run
from itg_torch.translate.decode.word.system import WordSystem

_STEPS = {
    "word": 1.0,
    "deletion": 1.0,
    "insertion": 1.0,
    "channel": 0.4,
    "direct": 0.4,
    "rules": 0.8,
}
_BEAM = 0.02
_MOST_WEIGHT = 20


def tune(
    system: WordSystem, dev: Sequence[tuple[Sequence[str], Sequence[str]]], run: Run
) -> WordSystem:
    """Walk each weight while BLEU rises, with steps that halve each round."""
    dev = dev[: system.settings.tuning.sentences]
    rounds = system.settings.tuning.rounds
    if not dev or not rounds:
        return system
    sources = [source for source, _ in dev]
    metric = bleu([[" ".join(target) for _, target in dev]])
    fast = system.changed(
        "search", method="astar", heuristic="dual", beam=max(_BEAM, system.settings.search.beam)
    )

    def quality(candidate: WordSystem) -> float:
        return metric.score([str(result) for result in candidate.translate(sources, run)])

    best = quality(fast)
    for done in range(rounds * len(_STEPS)):
        name = list(_STEPS)[done % len(_STEPS)]
        for sign in (1, -1):
            start, step = fast, sign * _STEPS[name] / 2 ** (done // len(_STEPS))
            while abs(value := getattr(fast.settings.weights, name) + step) < _MOST_WEIGHT:
                candidate = fast.changed("weights", **{name: value})
                if (name == "rules" and value < 0) or (score := quality(candidate)) <= best:
                    break
                fast, best = candidate, score
            if fast is not start:
                break
        run.progress("Tuning", done + 1, rounds * len(_STEPS))
    return system.changed("weights", **dict(fast.settings.weights))
