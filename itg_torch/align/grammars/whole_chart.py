"""The whole chart under tic-tac-toe pruning, for the short pairs of a flat batch."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart.core import host
from itg_torch.chart.core.canonical.balance import balance
from itg_torch.chart.core.pruning.tic_tac_toe import tic_tac_toe
from itg_torch.chart.core.pruning.tic_tac_toe_kernel import write_mask
from itg_torch.chart.core.semirings import Real
from itg_torch.chart.dense import cpu
from itg_torch.chart.dense.weights import Wanted, weigh
from itg_torch.chart.forest.buckets import padded_buckets
from itg_torch.chart.forest.guided_kernel import IN_TREE, Parses
from itg_torch.chart.itg.distribution import ITG

_BUCKET_WORD_PAIRS = 1 << 12  # of link matrices, whose charts are far larger
_DEVICE_BUCKET_WORD_PAIRS = 1 << 15
Results = tuple[Tensor, Tensor, Tensor, Tensor | None]  # marginals, log Z, rule counts, best links


def _compiled(dist: ITG, beam: float, best: bool) -> Results | None:
    """Run the whole chart's kernel with the pruning mask as its weights, which saves converting
    scores.

    Returns None if a total comes near the end of float64's range.
    """
    problem = dist._problem
    semiring = Real()
    scores = problem.split(dist._flat)
    (n, m) = dist.event_shape
    mask = np.zeros((len(scores.link), n + 1, n + 1, m + 1, m + 1))
    for pair_mask, odds, (rows, columns) in zip(
        mask, scores.link.exp().numpy(), problem.lengths.tolist(), strict=True
    ):
        write_mask(odds[:rows, :columns].copy(), beam, pair_mask)
    balanced, shift = balance(scores)
    weights = weigh(semiring, balanced, None, problem)._replace(cells=torch.from_numpy(mask)[None])
    total, link, _, _, rules, *_ = cpu.sums(semiring, weights, problem, Wanted(outside=True))
    if link is None or rules is None or total.min() < 1e-200:
        return None
    links = None
    if best:
        cells = torch.from_numpy(mask > 0)
        links = cpu.best(scores._replace(cells=cells), problem)[..., None] == torch.arange(m)
    marginals = semiring.ratio(link[..., 0, 0], total[..., None, None]).clamp(max=1)
    return marginals, semiring.log(total) + shift, semiring.ratio(rules, total[..., None]), links


def parse_whole(
    shapes: np.ndarray,
    pairs: np.ndarray,
    odds: np.ndarray,
    rules: tuple[float, float],
    beam: float,
    device: str | None,
    best: bool,
    out: Parses,
) -> None:
    """Fill in some pairs' results, with their best trees if `best`.

    Link log-odds are by word pair.
    """
    for bucket in padded_buckets(
        shapes, pairs, _DEVICE_BUCKET_WORD_PAIRS if device else _BUCKET_WORD_PAIRS
    ):
        link = host.send(bucket.padded(odds, -np.inf), device or "cpu")
        rows, columns = host.send(bucket.lengths, link.device).unbind(1)
        make = partial(
            ITG, link, straight=rules[0], inverted=rules[1], source_lengths=rows,
            target_lengths=columns, backend="tensor" if device == "cpu" else "auto",
            validate_args=False,
        )  # fmt: skip
        results = _compiled(make(), beam, best) if device is None and beam else None
        if results is None:
            dist = make(cells=tic_tac_toe(link.exp(), columns, beam) if beam else None)
            results = (
                dist.marginals,
                dist.log_partition,
                dist.rule_marginals,
                dist.argmax if best else None,
            )
        marginals, log_z, counts, links = results
        bucket.write(host.read(marginals), out.marginals)
        out.log_totals[bucket.pairs] = host.read(log_z)
        out.rules[:] += host.read(counts.sum(0))
        if links is not None:
            bucket.write(IN_TREE * host.read(links), out.marks)
