"""Converting the arguments of `ITG` to tables of scores and a problem."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core.arguments import Arguments, Lengths, Score
from itg_torch.chart.core.canonical.scores import Problem, Scores, leaf_sums
from itg_torch.chart.core.scores import NEVER, as_scores

_WIDEST = 1 << 24  # no pair is longer, so any wider window is the same


def phrase_sizes(phrases: Tensor | None, window: int | None) -> tuple[int, int]:
    """Return the most source and target words in a leaf, having checked that they fit the
    window.
    """
    if phrases is None:
        return 1, 1
    if not isinstance(phrases, Tensor) or phrases.dim() < 2 or min(phrases.shape[-2:]) < 1:
        raise ValueError("phrases must be a tensor of shape (*batch, n, m, P, Q), with P, Q >= 1")
    p, q = phrases.shape[-2:]
    if window is not None and max(p, q) > window:
        raise ValueError(
            f"phrases of up to {p} x {q} words do not fit a window of {window}. Widen the window,"
            " or cut the last two axes of phrases."
        )
    return p, q


def convert(
    given: Arguments,
    words: tuple[Tensor, Score | None, Score | None],
    rules: tuple[Score, Score],
    lengths: tuple[Lengths, Lengths],
    cells: Tensor | None,
    phrases: Tensor | None,
) -> tuple[Scores, Problem]:
    """Build the tables, with at least one word a side and with neutral scores in the padding.

    `words` has the links and both sides' nulls. The cells stay in the problem, as they were given.
    """
    n, m = words[0].shape[-2:]
    rows, columns = (0 if n > 0 else 1), (0 if m > 0 else 1)  # that are added
    window = given.options.window
    p, q = phrase_sizes(phrases, window)
    if cells is not None:
        cells = given.scores_or_mask("cells", cells, n + 1, n + 1, m + 1, m + 1)
        if rows or columns:
            cells = pad(cells, (0, columns, 0, columns, 0, rows, 0, rows))
    problem = Problem(
        lengths=given.lengths(*lengths, n, m),
        cells=cells,
        kept=None,
        n=n + rows,
        m=m + columns,
        p=p,
        q=q,
        window=0 if window is None else min(int(window), _WIDEST),
        backend=given.backend,
        max_memory=given.max_memory,
        penalised=False,
    )
    link = given.scores("link", words[0], n, m)
    source_null = given.scores("source_null", words[1], n)
    target_null = given.scores("target_null", words[2], m)
    if lengths[0] is not None or lengths[1] is not None or rows or columns:
        source, target = problem.words()
        link = pad(link, (0, columns, 0, rows))
        link = torch.where(source[:, :, None] & target[:, None], link, NEVER)
        source_null = torch.where(source, pad(source_null, (0, rows)), 0.0)
        target_null = torch.where(target, pad(target_null, (0, columns)), 0.0)
    leaf = leaf_sums(link, p, q, NEVER)
    if phrases is not None:
        phrases = as_scores(given.scores_or_mask("phrases", phrases, n, m, p, q), link.dtype)
        phrases = pad(phrases, (0, 0, 0, 0, 0, columns, 0, rows))
        leaf = torch.where(leaf == NEVER, NEVER, leaf + phrases)
    by_rule = [given.scores("straight", rules[0]), given.scores("inverted", rules[1])]
    return Scores(leaf, source_null, target_null, torch.stack(by_rule, 1), None), problem
