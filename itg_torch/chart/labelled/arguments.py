"""Converting the arguments of `SITG`, `LITG` and `BLITG` to tables of scores."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core.arguments import Arguments, Score
from itg_torch.chart.core.scores import NEVER, as_scores
from itg_torch.chart.labelled.scores import Problem


def span_scores(
    given: Arguments, name: str, value: Tensor | None, lengths: Tensor, words: int
) -> Tensor:
    """Convert one side's scores or mask of spans, and forbid the spans that reach the padding."""
    if value is None:
        spans = given.scores(name, None, words + 1, words + 1)
    else:
        spans = as_scores(given.scores_or_mask(name, value, words + 1, words + 1), given.dtype)
    positions = torch.arange(words + 1, device=given.device)
    is_span = (positions[:, None] <= positions) & (positions <= lengths[:, None, None])
    return torch.where(is_span, spans, NEVER)


def leaf_scores(
    given: Arguments,
    link: Tensor,
    source_null: Score | None,
    target_null: Score | None,
    problem: Problem,
) -> Tensor:
    """Join the links and both sides' nulls into `Scores.leaf`."""
    n, m, size = problem.n, problem.m, problem.leaf_labels
    labels = () if problem.has_heads else (size,)
    links = given.scores("link", link, n, m, *labels).reshape(given.size, n, m, size)
    column = given.scores("source_null", source_null, n, *labels).reshape(given.size, n, 1, size)
    row = given.scores("target_null", target_null, m, *labels).reshape(given.size, 1, m, size)
    leaf = torch.cat([torch.cat([links, column], 2), pad(row, (0, 0, 0, 1), value=NEVER)], 1)
    source, target = problem.words()
    return torch.where((source[:, :, None] & target[:, None])[..., None], leaf, NEVER)


def rule_scores(
    given: Arguments, straight: Score, inverted: Score, root: Score, problem: Problem
) -> tuple[Tensor, Tensor]:
    """Convert the rules to `Scores.binary` and `Scores.root`.

    Heads in the padding are forbidden.
    """
    n, m, labels = problem.n, problem.m, problem.labels
    parent = (n + 1, m + 1) if problem.grammar == "litg" else (labels,)
    children = {"sitg": (labels, labels), "litg": (2,), "blitg": (n + 1, 2)}[problem.grammar]
    by_rule = [
        given.scores("straight", straight, *parent, *children),
        given.scores("inverted", inverted, *parent, *children),
    ]
    binary = torch.stack(by_rule, 1 + len(parent)).flatten(1, len(parent))
    roots = given.scores("root", root, *parent).flatten(1)
    if not problem.has_heads:
        return binary, roots
    source, target = problem.words()
    if problem.grammar == "blitg":
        is_head = source
        binary = torch.where(source[:, None, None, None], binary.mT, NEVER)
    else:
        is_head = (source[:, :, None] & target[:, None]).flatten(1)
        is_head = is_head & ((problem.word_of_head() < n) | (problem.arange(labels) == labels - 1))
        binary = binary[..., None]
    binary = torch.where(is_head[..., None, None, None], binary, NEVER)
    return binary, torch.where(is_head, roots, NEVER)
