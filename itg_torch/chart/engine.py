"""Runs a chart on flat scores, without autograd: picks the methods, and keeps to the memory.

Each pair goes to the first method that accepts it and stays in range. On a device, learning which
pairs did is the one point at which the host waits.
"""

from collections.abc import Callable, Iterator
from itertools import count

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart import host, memory, traceback
from itg_torch.chart.balance import balance, ceiling
from itg_torch.chart.circuit import Circuit, CircuitMethod
from itg_torch.chart.dense import methods as dense
from itg_torch.chart.leaves import parse, parse_on_host
from itg_torch.chart.method import Job, Method, Task
from itg_torch.chart.pruned import beam
from itg_torch.chart.pruned.kept_circuit import KeptCircuit
from itg_torch.chart.pruned.kept_cpu import Kept, Masked
from itg_torch.chart.pruned.keys import NO_CELL, with_nodes
from itg_torch.chart.scores import NEVER, Problem, Scores, by_source_word, by_target_word
from itg_torch.chart.semirings import Real, Wide
from itg_torch.chart.windowed.circuit import WindowedCircuit
from itg_torch.chart.windowed.cpu import Windowed
from itg_torch.chart.windowed.limited import LimitedCircuit

_NEGLIGIBLE = 50.0  # nats
_SAMPLED_OPTIONS = 1 << 21  # options in memory at one step of sampling
_PARSED_CELLS = 1 << 21
_WIDER = 4  # the factor on a beam that holds no alignment
Rows = Tensor | slice
# From a method, a job, what its scores have lost, and its rows: which are trusted, and results.
Run = Callable[[Method, Job, Tensor, Rows], tuple[Tensor | None, list[Tensor]]]


def circuit_for(problem: Problem, has_cells: bool) -> Callable[[Problem], Circuit] | None:
    """None for the whole chart."""
    if problem.kept is not None:
        return KeptCircuit
    if 0 < problem.window < max(problem.n, problem.m):
        return LimitedCircuit if has_cells else WindowedCircuit
    return None


def _methods(scores: Scores, problem: Problem, best: bool) -> list[Method]:
    circuit = circuit_for(problem, scores.cells is not None)
    compiled = problem.backend == "cpu"
    if circuit is None:
        masked = [Masked()] if compiled and scores.cells is not None else []
        return [*masked, *dense.methods(problem, scores.leaf.dtype, best)]
    if compiled and circuit is KeptCircuit:
        return [Kept()]
    if compiled and circuit is WindowedCircuit:
        return [Windowed(Wide)] if best else [Windowed(Real), Windowed(Wide)]
    return [CircuitMethod(circuit)]


def _chunks(pairs: np.ndarray, size: int, device: torch.device) -> Iterator[Rows]:
    for first in range(0, max(len(pairs), 1), size):
        some = pairs[first : first + size]
        if not len(some) or some[-1] - some[0] == len(some) - 1:
            yield slice(int(some[0]), int(some[-1]) + 1) if len(some) else slice(0, 0)
        else:
            yield host.send(some, device)


def _job(
    task: Task, scores: Scores, direction: Tensor | None, problem: Problem, best: bool
) -> tuple[Job, Tensor]:
    """With its scores in range, and (batch,) what they have lost."""
    if best and scores.leaf.dtype == torch.float64:  # logarithms, with bits to spare
        return Job(task, scores, None, problem), scores.rules.new_zeros(len(scores.rules))
    scores, shift = balance(scores)
    tangents = None if direction is None else problem.split(direction)
    return Job(task, scores, tangents, problem, ceiling(scores, problem)), shift


def _solve(
    task: Task,
    flat: Tensor,
    problem: Problem,
    run: Run,
    *,
    direction: Tensor | None = None,
    best: bool = False,
    known: np.ndarray | None = None,
) -> tuple[list[Tensor], np.ndarray]:
    """Each result for the whole batch, and the number of the method that gave each pair's.

    With the `known` numbers of an earlier call on the same scores, nothing is tried or checked.
    """
    scores = problem.scores(flat)
    pending = np.ones(len(flat), bool)
    chosen = np.zeros(len(flat), np.uint8)
    results: list[Tensor] = []
    for number, method in enumerate(_methods(scores, problem, best)):
        if known is not None:
            pairs = np.flatnonzero(known == number)
        else:
            pairs = np.flatnonzero(pending & method.accepts(scores, problem))
        if len(flat) and not len(pairs):
            continue
        whole = problem
        if method.on_host:
            whole = problem._replace(lengths=problem.lengths.cpu(), backend="cpu")
        footprint = method.footprint(Job(task, scores, None, whole))
        moves = method.on_host or method.dtype not in (None, flat.dtype)
        device = whole.lengths.device
        checks = []
        for rows in _chunks(pairs, memory.pairs_at_once(footprint, whole), flat.device):
            part, some, along = problem, scores, direction
            if moves or isinstance(rows, Tensor) or rows != slice(0, len(flat)):
                part = problem.rows(rows).to(device)._replace(backend=whole.backend)
                some = part.scores(flat[rows].to(device).to(method.dtype or flat.dtype))
                along = None if direction is None else direction[rows].to(some.leaf)
            job, shift = _job(task, some, along, memory.leaving_room(footprint, part), best)
            trusted, found = run(method, job, shift, rows)
            if moves:
                found = [
                    x.to(flat.dtype if x.is_floating_point() else x.dtype).to(flat.device)
                    for x in found
                ]
            if len(found[0]) == len(flat):
                results = found
            else:
                results = results or [x.new_empty(len(flat), *x.shape[1:]) for x in found]
                for result, of_rows in zip(results, found, strict=True):
                    result[rows] = of_rows
            checks += [] if trusted is None else [trusted]
        if checks and known is None:
            pairs = pairs[host.read(torch.cat(checks))]
        chosen[pairs] = number
        pending[pairs] = False
        if not pending.any():
            break
    return results, chosen


def _moments(
    method: Method, job: Job, shift: Tensor, rows: Rows
) -> tuple[Tensor | None, list[Tensor]]:
    """Log Z, and then the flat marginals or their tangents, with those of the nulls added.

    A word's leaves and its null add up to 1. That difference is only rounding error where the
    null's balanced score and the total's share of its ceiling rule the null out.
    """
    log_total, leaf, rules, cells, trusted = method.moments(job)
    if leaf is None or rules is None:
        return trusted, [log_total + shift]
    scores = job.scores
    assert job.ceiling is not None
    share = log_total - job.ceiling
    floor = torch.where(share > NEVER, share - _NEGLIGIBLE, torch.inf)[:, None]
    whole = float(job.tangents is None)
    linked = by_source_word(leaf), by_target_word(leaf)
    source, target = (
        torch.where(real & (null > floor), whole - used, 0.0)
        for real, null, used in zip(job.problem.words(), scores[1:3], linked, strict=True)
    )
    return trusted, [log_total + shift, Scores(leaf, source, target, rules, cells).flat()]


def log_partition(flat: Tensor, problem: Problem) -> Tensor:
    """(batch,) log Z."""
    return _solve(Task.TOTAL, flat, problem, _moments)[0][0]


def moments(flat: Tensor, problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """(batch,) log Z, (batch, features) its gradient, and on the host (batch,) the methods."""
    (log_z, marginals), methods = _solve(Task.MARGINALS, flat, problem, _moments)
    rules = problem.cells_start - 2
    marginals[:, :rules].clamp_(0.0, 1.0)  # rounding can overshoot; only rules occur repeatedly
    marginals[:, rules + 2 :].clamp_(0.0, 1.0)
    return log_z, marginals, torch.from_numpy(methods)


def hessian_product(flat: Tensor, direction: Tensor, methods: Tensor, problem: Problem) -> Tensor:
    """(batch, features) the derivative of the marginals along a direction."""
    direction = torch.where((flat > NEVER) & problem.unpadded(flat), direction, 0.0)
    scale = direction.abs().amax(1, keepdim=True).clamp(min=torch.finfo(flat.dtype).tiny)
    known = methods.numpy()
    results, _ = _solve(
        Task.TANGENTS, flat, problem, _moments, direction=direction / scale, known=known
    )
    return results[1] * scale


def k_best(flat: Tensor, k: int, problem: Problem) -> Tensor:
    """(batch, k, n) the leaves of the k best alignments."""

    def run(method: Method, job: Job, shift: Tensor, rows: Rows) -> tuple[None, list[Tensor]]:
        found = (
            method.best(job)[None] if k == 1 else traceback.k_best(method.chart(job, True)[0], k)
        )
        return None, [found.transpose(0, 1)]

    task = Task.BEST if k == 1 else Task.TRACEBACK
    return _solve(task, flat, problem, run, best=True)[0][0].contiguous()


def sample(flat: Tensor, uniform: Tensor, problem: Problem) -> Tensor:
    """(batch, samples, n) leaves, from (batch, samples, decisions) uniform noise."""

    def run(
        method: Method, job: Job, shift: Tensor, rows: Rows
    ) -> tuple[Tensor | None, list[Tensor]]:
        chart, trusted = method.chart(job, best=False)
        slots = 1 if problem.kept is None else problem.kept.shape[3]
        step = max(1, _SAMPLED_OPTIONS // max(2 * job.scores.leaf.numel() * slots, 1))
        groups = uniform[rows].to(shift.device).transpose(0, 1).split(step)
        return trusted, [torch.cat([traceback.sample(chart, u) for u in groups]).transpose(0, 1)]

    return _solve(Task.TRACEBACK, flat, problem, run)[0][0].contiguous()


def trees(leaves: Tensor, problem: Problem) -> tuple[Tensor, ...]:
    """The `Parse` of (batch, paths, n) leaves."""
    is_plain = problem.p == problem.q == 1 and not problem.window and problem.kept is None
    if is_plain and problem.backend == "cpu":
        return parse_on_host(leaves, problem)
    step = max(1, _PARSED_CELLS // max(len(leaves) * problem.n * max(problem.n, problem.m), 1))
    parts = [parse(some, problem) for some in leaves.split(step, 1)]
    return tuple(torch.cat(part, 1) for part in zip(*parts, strict=True))


def _choose(flat: Tensor, k: int, problem: Problem) -> tuple[Tensor, Tensor]:
    if problem.backend == "cpu":
        flat = flat.double()
    footprint = beam.footprint(problem.scores(flat), problem, k)
    parts = []
    for rows in _chunks(
        np.arange(len(flat)), memory.pairs_at_once(footprint, problem), flat.device
    ):
        part = memory.leaving_room(footprint, problem.rows(rows))
        parts.append(beam.choose(balance(part.scores(flat[rows]))[0], part, k))
    kept, alive = map(torch.cat, zip(*parts, strict=True))
    return kept, alive


def _any_alignment(flat: Tensor, k: int, problem: Problem) -> Tensor | None:
    """(1, 1, n) leaves of one pair, if it has any, from wider beams or a narrow window."""
    scores = problem.scores(flat)
    if not beam.may_align(scores):
        return None
    narrow = problem._replace(window=max(problem.p, problem.q))
    for round_ in count(1):
        kept, alive = _choose(flat, k * _WIDER**round_, problem)
        if alive:
            return k_best(flat, 1, problem._replace(kept=kept))
        if (kept[..., -1] == NO_CELL).all():  # nothing was pruned
            break
        if round_ == 1 and scores.cells is None and log_partition(flat, narrow) > NEVER:
            return k_best(flat, 1, narrow)
    return None


def choose_beam(flat: Tensor, k: int, problem: Problem) -> Tensor:
    """(batch, s, t, k) keys, among which a pair that has an alignment has one.

    A beam can lose them all only if some word may not be unaligned. Then the host finds one, whose
    cells take a place each.
    """
    kept, alive = _choose(flat, k, problem)
    if problem.penalised and problem.backend != "cpu":  # not worth a second wait in a step
        return kept
    for pair in np.flatnonzero(~host.read(alive)).tolist():
        rows = slice(pair, pair + 1)
        alone = problem.rows(rows).to("cpu")._replace(backend="cpu")
        leaves = _any_alignment(flat[rows].cpu().double(), k, alone)
        if leaves is not None:
            nodes = parse(leaves, alone).nodes[:, 0].to(kept.device)
            kept[rows] = with_nodes(kept[rows, :, :, : k - 1], nodes)
    return kept


def with_alignment(leaves: Tensor, problem: Problem) -> Tensor:
    """The beam, one wider, with the cells of (batch, 1, n) leaves."""
    assert problem.kept is not None
    return with_nodes(problem.kept, parse(leaves, problem._replace(kept=None)).nodes[:, 0])
