"""A* and CYK decoding of one sentence, in compiled code."""

import math

import numpy as np

from itg_torch.jit.hash_table import ABSENT
from itg_torch.translate.decode.settings import SearchSettings
from itg_torch.translate.decode.word import agenda_kernel
from itg_torch.translate.decode.word.agenda_kernel import Strategy
from itg_torch.translate.decode.word.sentence import Found, Sentence, estimate


def search(sentence: Sentence, settings: SearchSettings) -> Found | None:
    """Find the best translation within the beam, or return None if that needs more than the
    budget.
    """
    bounds = estimate(sentence, settings.heuristic)
    beam = -math.log(settings.beam) if settings.beam else math.inf
    strategy = Strategy(settings.method == "cyk", settings.hooks, beam, settings.max_items)
    chosen = np.empty(sentence.options.length, np.int64)
    count, score, combinations = agenda_kernel.search(
        sentence.options, sentence.language, bounds, strategy, chosen
    )
    if count == ABSENT:
        return None
    return Found([sentence.choices[index] for index in chosen.tolist()], score, combinations)
