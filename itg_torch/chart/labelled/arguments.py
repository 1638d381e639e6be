"""Checks what a caller gives `SITG`, `LITG` and `BLITG`, and packs it into flat scores."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart import arguments
from itg_torch.chart.arguments import Lengths, Options, Score
from itg_torch.chart.labelled import operators
from itg_torch.chart.labelled.scores import Problem, Scores
from itg_torch.chart.scores import NEVER, cell_scores, without_overflow
from itg_torch.chart.transforms import anywhere, holds_data


class Given(NamedTuple):
    """The scores and lengths, as the caller has them."""

    link: Tensor
    source_null: Score | None
    target_null: Score | None
    straight: Score
    inverted: Score
    root: Score
    source_spans: Tensor | None
    target_spans: Tensor | None
    source_lengths: Lengths
    target_lengths: Lengths


def _spans(name: str, value: Tensor | None, link: Tensor, lengths: Tensor, words: int) -> Tensor:
    if value is not None and not isinstance(value, Tensor):
        raise ValueError(f"{name} must be a tensor of shape (*batch, {words + 1}, {words + 1})")
    if value is not None and value.dtype == torch.bool:
        value = cell_scores(value, link.dtype)
    spans = arguments.pair_scores(name, value, link, words + 1, words + 1)
    fences = torch.arange(words + 1, device=link.device)
    return torch.where(
        (fences[:, None] <= fences) & (fences <= lengths[:, None, None]), spans, NEVER
    )


def _leaves(given: Given, link: Tensor, problem: Problem) -> Tensor:
    """`link` has the shape (*batch, n, m)."""
    n, m, batch = problem.n, problem.m, math.prod(link.shape[:-2])
    labels = () if problem.has_heads else (problem.labels,)
    links, source_null, target_null = (
        arguments.pair_scores(name, value, link, *shape, *labels).reshape(
            batch, rows, columns, problem.leaf_labels
        )
        for name, value, shape, rows, columns in (
            ("link", given.link, (n, m), n, m),
            ("source_null", given.source_null, (n,), n, 1),
            ("target_null", given.target_null, (m,), 1, m),
        )
    )
    last_row = pad(target_null, (0, 0, 0, 1), value=NEVER)
    leaf = torch.cat([torch.cat([links, source_null], 2), last_row], 1)
    source, target = problem.words()
    return torch.where((source[:, :, None] & target[:, None])[..., None], leaf, NEVER)


def _rules(given: Given, link: Tensor, problem: Problem) -> tuple[Tensor, Tensor]:
    """`Scores.binary` and `Scores.root`."""
    n, m, labels = problem.n, problem.m, problem.labels
    parent = {"sitg": (labels,), "litg": (n + 1, m + 1), "blitg": (n + 1,)}[problem.grammar]
    children = {"sitg": (labels, labels), "litg": (2,), "blitg": (n + 1, 2)}[problem.grammar]
    straight = arguments.pair_scores("straight", given.straight, link, *parent, *children)
    inverted = arguments.pair_scores("inverted", given.inverted, link, *parent, *children)
    root = arguments.pair_scores("root", given.root, link, *parent).flatten(1)
    binary = torch.stack([straight, inverted], 1 + len(parent)).flatten(1, len(parent))
    if not problem.has_heads:
        return binary, root
    source, target = problem.words()
    if problem.grammar == "blitg":
        is_head = source
        binary = torch.where(source[:, None, None, None], binary.mT, NEVER)
    else:
        is_head = (source[:, :, None] & target[:, None]).flatten(1)
        is_head = is_head & ((problem.word_of_head() < n) | (problem.arange(labels) == labels - 1))
        binary = binary[..., None]
    return torch.where(is_head[..., None, None, None], binary, NEVER), torch.where(
        is_head, root, NEVER
    )


def _check_values(flat: Tensor, problem: Problem) -> None:
    """With one wait for the device, unless something is wrong."""
    wrong = ~(flat < math.inf)
    if anywhere(wrong):
        leaf, binary, root, source_spans, target_spans, *_ = problem.split(wrong)
        arguments.require_scores("link", leaf[:, :-1, :-1])
        arguments.require_scores("source_null", leaf[:, :, -1])
        arguments.require_scores("target_null", leaf[:, -1])
        arguments.require_scores("straight", binary[:, :, 0])
        arguments.require_scores("inverted", binary[:, :, 1])
        arguments.require_scores("root", root)
        arguments.require_scores("source_spans", source_spans)
        arguments.require_scores("target_spans", target_spans)


def with_beam(flat: Tensor, problem: Problem, beam: int) -> Problem:
    target_spans = problem.m * (problem.m + 1) // 2
    if isinstance(target_spans, int) and not torch.compiler.is_compiling() and beam >= target_spans:
        return problem
    return problem._replace(kept=operators.choose_beam(flat.detach(), beam, *problem))


def pack(
    grammar: str, given: Given, options: Options, validate: bool
) -> tuple[Tensor, Problem, torch.Size]:
    """A copy of the scores with -inf for padding, and the shape (*batch, n, m)."""
    link = given.link
    is_sitg = grammar == "sitg"
    if not isinstance(link, Tensor) or link.dim() < 2 + is_sitg or (is_sitg and not link.shape[-1]):
        shape = "(*batch, n, m, K), with K >= 1" if is_sitg else "(*batch, n, m)"
        raise ValueError(f"link must be a tensor of shape {shape}")
    options.check()
    if options.backend == "triton":
        raise ValueError(f"{grammar.upper()} has no Triton kernels. Use the backend 'tensor'.")
    validate = validate and holds_data(link)
    nonterminals = link.shape[-1]
    link = link[..., 0] if is_sitg else link
    n, m = link.shape[-2:]
    link = link.new_empty((), dtype=arguments.choose_dtype(options.dtype, link.device)).expand_as(
        link
    )
    source = arguments.pair_lengths("source_lengths", given.source_lengths, link, n, validate)
    target = arguments.pair_lengths("target_lengths", given.target_lengths, link, m, validate)
    problem = Problem(
        lengths=torch.stack([source, target], 1),
        kept=None,
        odds=None,
        n=n,
        m=m,
        grammar=grammar,
        labels={"sitg": nonterminals, "litg": (n + 1) * (m + 1), "blitg": n + 1}[grammar],
        by_modifier=grammar == "blitg",
        source_positions=given.source_spans is not None,
        target_positions=given.target_spans is not None,
        has_cells=False,
        has_arcs=False,
        threshold=0.0,
        backend=arguments.choose_backend(options.backend, link.device).replace("triton", "tensor"),
        max_memory=options.budget,
    )
    flat = Scores(
        _leaves(given, link, problem),
        *_rules(given, link, problem),
        _spans("source_spans", given.source_spans, link, source, n),
        _spans("target_spans", given.target_spans, link, target, m),
    ).flat()
    if validate:
        _check_values(flat, problem)
    flat = without_overflow(flat)
    if options.beam is not None:
        problem = with_beam(flat, problem, int(options.beam))
    return flat, problem, link.shape
