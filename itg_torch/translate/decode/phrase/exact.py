"""The exact dynamic programs for phrases (Zens et al. 2004, sections 3.1 and 3.2.1).

The paper's table Q for the ITG constraints is filled by the word decoder's CYK, with hooks, which
the paper does not have.
"""

import numpy as np

from itg_torch.jit.hash_table import ABSENT
from itg_torch.runtime.arrays import offsets_of, runs
from itg_torch.runtime.errors import InputError, SearchBudgetError
from itg_torch.translate.decode.phrase import skipping
from itg_torch.translate.decode.phrase.constraints import IBM, ITG, LIMIT
from itg_torch.translate.decode.phrase.model import Choices
from itg_torch.translate.decode.phrase.options import (
    AFTER,
    AT_END,
    BEFORE,
    BLOCK_AFTER,
    BLOCK_BEFORE,
    Options,
)
from itg_torch.translate.decode.word import agenda_kernel
from itg_torch.translate.decode.word.agenda_kernel import NONE
from itg_torch.translate.lm import automaton
from itg_torch.translate.lm.automaton import Language
from itg_torch.translate.lm.model import LanguageModel
from itg_torch.translate.phrases.phrase_pairs import NEXT, STOP


def _itg_problem(
    places: np.ndarray, options: Options, model: LanguageModel, weight: float, rules: list[float]
) -> tuple[agenda_kernel.Options, agenda_kernel.Language, agenda_kernel.Estimate]:
    """Pose the program as a problem for the word decoder's CYK, with phrases as its leaves."""
    vocabulary, words = np.unique(options.words[0], return_inverse=True)
    if model.order > 3 or len(vocabulary) + 2 >= NONE:
        raise InputError(
            "the exact ITG program takes up to a trigram model and 1,020 target words a sentence."
            " Use the beam."
        )
    words = np.where(np.arange(words.shape[1]) < options.length[:, None], words + 2, NONE)
    row, table = automaton.tabulate(
        model.automaton, np.append([model.start, model.end], vocabulary), model.order > 2
    )
    n = int(places.max())
    nothing = np.zeros(len(vocabulary) + 2)
    start, stop = places.T.copy()
    return (
        agenda_kernel.Options(start, stop, words, options.score, n, rules[0], rules[1]),
        agenda_kernel.Language(row, table * weight, model.order > 2),
        agenda_kernel.Estimate(
            nothing, np.zeros((len(nothing),) * 2), nothing, nothing, np.zeros((n + 1, n + 1))
        ),
    )


def _in_order(options: Options, is_last: np.ndarray) -> np.ndarray:
    """Score each option's orientations, given that every phrase comes next after the one before."""
    scores = np.pad(options.orientations, ((0, 0), (0, 8)))
    before = scores[:, BEFORE + NEXT] + scores[:, BLOCK_BEFORE + NEXT]
    after = scores[:, AFTER + NEXT] + scores[:, BLOCK_AFTER + NEXT]
    return before + np.where(is_last, scores[:, AT_END + NEXT], after)


def search(
    choices: Choices,
    model: LanguageModel,
    language: Language,
    rules: list[float],
    constraint: tuple[int, int],
    max_items: int,
) -> tuple[np.ndarray, int]:
    """Return the best path as (1, steps), in the beam search's form, and the number of combinations
    tried.
    """
    spans = choices.spans
    kind, skips = constraint
    if kind not in (IBM, ITG) and constraint != (LIMIT, 0):
        raise InputError("an exact program exists for monotone, ibm:K and itg. Use the beam.")
    if len(spans.level) > len(spans.range) or np.diff(spans.range).max() > 1:
        raise InputError("the exact programs take sentences, not lattices. Use the beam.")
    option, span = runs(*spans.options.T)
    words, *others = choices.options
    options = Options(words.take(option, 1), *(part[option] for part in others))
    ranges = offsets_of(np.diff(spans.options)[:, 0])[spans.range]
    if constraint == (LIMIT, 0):
        options.score[:] += _in_order(options, spans.nodes[span, STOP] == len(ranges) - 1)
    path = np.full(len(ranges) - 1, ABSENT)
    if kind == ITG:
        problem = _itg_problem(spans.nodes[span], options, model, language.weight, rules)
        strategy = agenda_kernel.Strategy(True, True, np.inf, max_items)
        count, _, work = agenda_kernel.search(*problem, strategy, path)
    else:
        count, work = skipping.search(options, ranges, language, skips, max_items, path)
    if count == ABSENT:
        raise SearchBudgetError(
            f"the exact program needs more than {max_items:,} items. Raise --max-items, or use a"
            " beam."
        )
    return (span << 32 | option)[None, path[:count][:: 1 if kind == ITG else -1]], work
