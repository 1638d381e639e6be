"""A* and CYK decoding of one sentence, in compiled code."""

import math

import numpy as np

from itg_torch.decode.settings import SearchSettings
from itg_torch.decode.word import agenda_kernel
from itg_torch.decode.word.sentence import Found, Sentence, estimate
from itg_torch.jit.hash_table import FULL

_FIRST_ROOM = 1 << 13  # items; a search that outgrows its room starts again with more


def search(sentence: Sentence, settings: SearchSettings) -> Found | None:
    """The best translation within the beam, or None if that takes more than the budget."""
    bounds, room = estimate(sentence, settings.heuristic), 0
    beam = -math.log(settings.beam) if settings.beam else math.inf
    chosen = np.empty(sentence.options.length, np.int64)
    while room < settings.max_items:
        room = min(max(8 * room, _FIRST_ROOM), settings.max_items)
        strategy = agenda_kernel.Strategy(settings.method == "cyk", settings.hooks, beam, room)
        count, score, combinations = agenda_kernel.search(
            sentence.options, sentence.language, bounds, strategy, chosen
        )
        if count != FULL:
            return Found(
                [sentence.choices[index] for index in chosen.tolist()], score, combinations
            )
    return None
