"""The engine of `ITG`: which chart and which methods serve a batch, and how its beam is chosen."""

from collections.abc import Sequence
from functools import partial
from itertools import count

import numpy as np
import torch
from torch import Tensor

from itg_torch.chart.beam import choice
from itg_torch.chart.beam.circuit import BeamCircuit
from itg_torch.chart.beam.cpu import CompiledBeam, SparseMask
from itg_torch.chart.core import host
from itg_torch.chart.core.canonical import circuit
from itg_torch.chart.core.canonical.balance import balance
from itg_torch.chart.core.canonical.circuit import Build
from itg_torch.chart.core.canonical.keys import NO_CELL, with_nodes
from itg_torch.chart.core.canonical.leaves import parse
from itg_torch.chart.core.canonical.scores import Problem, Scores, leaf_sums
from itg_torch.chart.core.engine import Engine
from itg_torch.chart.core.fused import trial
from itg_torch.chart.core.method import Job, Method, Task
from itg_torch.chart.core.problem import map_tensors, select_pairs
from itg_torch.chart.core.scores import NEVER, flatten_parts
from itg_torch.chart.core.semirings import Real, Wide
from itg_torch.chart.dense import methods as dense
from itg_torch.chart.dense import reference
from itg_torch.chart.itg.guides import Guide, find_guide
from itg_torch.chart.windowed.circuit import WindowedCircuit
from itg_torch.chart.windowed.cpu import CompiledWindow
from itg_torch.chart.windowed.with_cells import WindowWithCells

_WIDER = 4  # the factor by which a beam grows if it holds no alignment


def _circuit_for(problem: Problem, scores: Scores) -> Build | None:
    """Return the circuit of the problem's pruned chart, or None if it has the whole chart."""
    if problem.kept is not None:
        return BeamCircuit
    if 0 < problem.window < max(problem.n, problem.m):
        return WindowedCircuit if scores.cells is None else WindowWithCells
    return None


def _without_triton(job: Job, build: Build | None) -> list[Method]:
    if job.task == Task.BEAM:
        return [choice.BeamChoice(job.problem.backend)]
    compiled = job.problem.backend == "cpu"
    if build is None:
        masked = [SparseMask()] if compiled and job.scores.cells is not None else []
        return [*masked, *dense.methods(job)]
    if compiled and build is BeamCircuit:
        return [CompiledBeam()]
    if compiled and build is WindowedCircuit:
        return [CompiledWindow(kind) for kind in ([Wide] if job.maximises else [Real, Wide])]
    return [circuit.CircuitMethod(build)]


def _fused(task: Task) -> Method:
    """Import Triton, which takes a second, and make the method of its kernels."""
    from itg_torch.chart.fused import choice, method

    return choice.FusedChoice() if task == Task.BEAM else method.Fused()


def _like_beam(flat: Tensor, k: int, problem: Problem) -> Tensor:
    return problem.lengths.new_empty(flat.shape[0], problem.n + 1, problem.n + 1, k)


def _like_guide(flat: Tensor, k: int, problem: Problem) -> Guide:
    batch, n = flat.shape[0], problem.n
    nodes, is_late = problem.lengths.new_empty(batch, 2 * n, 5), flat.new_empty(batch, n).bool()
    return Guide(nodes, flat.new_empty(batch, n, problem.m), is_late)


def _like_wider_beam(leaves: Tensor, problem: Problem) -> Tensor:
    assert problem.kept is not None
    return _like_beam(leaves, problem.kept.shape[3] + 1, problem)


def _with_alignment(leaves: Tensor, problem: Problem) -> Tensor:
    """Widen the problem's beam by one, to hold the cells of (batch, 1, n) leaves."""
    assert problem.kept is not None
    return with_nodes(problem.kept, parse(leaves, problem._replace(kept=None)).nodes[:, 0])


class CanonicalEngine(Engine):
    def __init__(self) -> None:
        super().__init__("", Problem)
        define = self.operators.define
        self.choose_beam = define("choose_beam", "Tensor flat, SymInt k", self._beam, _like_beam)
        self.guide = define("guide", "Tensor flat, SymInt k", self._guide, _like_guide, results=3)
        self.with_alignment = define(
            "with_alignment", "Tensor leaves", _with_alignment, _like_wider_beam
        )

    def tables(self, flat: Tensor, problem: Problem) -> Scores:
        return problem.scores(flat)

    def methods(self, job: Job) -> Sequence[Method]:
        build = BeamCircuit if job.task == Task.BEAM else _circuit_for(job.problem, job.scores)
        others = _without_triton(job, build)
        has_kernels = build is None or not (build is WindowWithCells or job.keeps_chart)
        if not (trial.wants_triton(job.problem.backend) and has_kernels):
            return others
        methods = trial.with_kernels(self, job, build, partial(_fused, job.task), others)
        if build is None and job.problem.backend == "auto" and methods is not others:
            return [dense.LargeProducts(Real, job.scores.leaf.dtype), *methods]
        return methods

    def example(self, job: Job) -> tuple[Tensor, Problem]:
        """Make two tiny pairs for the same chart as a job's, with phrases and with any cells."""
        lengths = host.send(np.array([[3, 4], [2, 3]]), job.problem.lengths.device)
        problem = Problem.plain(lengths, 3, 4, "tensor")._replace(q=2)
        size = problem.cells_start + problem.cell_count
        if _circuit_for(job.problem, job.scores) is WindowedCircuit:
            problem, size = problem._replace(window=2), problem.cells_start
        flat = trial.example_scores(job.scores.leaf, 2, size)
        scores, (source, target) = problem.split(flat), problem.words()
        is_real = leaf_sums((source[:, :, None] & target[:, None]).log(), 1, 2, NEVER) == 0
        scores.leaf.masked_fill_(~is_real, NEVER)
        flat = flat * problem.unpadded(flat)
        if job.problem.kept is not None and job.task != Task.BEAM:
            problem = problem._replace(kept=self._rank(flat, 3, problem)[0])
        return flat, problem._replace(backend=job.problem.backend)

    def balance(self, scores: Scores, problem: Problem) -> tuple[Scores, Tensor]:
        return balance(scores)

    def needs_balance(self, job: Job) -> bool:
        """Viterbi adds logarithms, for which float64 has digits to spare."""
        return not (job.maximises and job.scores.leaf.dtype == torch.float64)

    def reference(self, flat: Tensor, problem: Problem) -> Tensor:
        scores = problem.scores(torch.where(problem.unpadded(flat), flat, 0.0))
        build = _circuit_for(problem, scores)
        if build is None:
            return reference.log_partition(scores, problem)
        return circuit.log_partition(build(problem, scores.cells is not None), scores)

    def reference_bytes(self, flat: Tensor, problem: Problem, with_graph: bool) -> int:
        scores = problem.scores(flat)
        build = _circuit_for(problem, scores)
        if build is None:
            return reference.pair_bytes(problem.n, problem.m, with_graph)
        return circuit.reference_bytes(build(problem, scores.cells is not None), with_graph)

    def _rank(self, flat: Tensor, k: int, problem: Problem) -> list[Tensor]:
        return self.solve(Job(Task.BEAM, flat, problem, k=k))[0]

    def _guide(self, flat: Tensor, k: int, problem: Problem) -> Guide:
        if not len(flat):
            return _like_guide(flat, k, problem)
        return find_guide(problem.scores(flat), problem, k, self._k_best)

    def _beam(self, flat: Tensor, k: int, problem: Problem) -> Tensor:
        """Choose (batch, s, t, k) keys, which hold an alignment if the pair has any.

        A beam can lose them all only if it has no guide, and some word may not be unaligned. Then
        the host finds one, and its cells take the last place of their source spans.
        """
        if not len(flat):
            return _like_beam(flat, k, problem)
        scores, guide = problem.split(flat), self._guide(flat, k, problem)
        near = flatten_parts(scores._replace(leaf=scores.leaf - guide.penalty[..., None, None]))
        guide_cells = guide.as_beam(k, _like_beam(flat, 0, problem))
        kept, has_alignment = self._rank(near, k, problem._replace(kept=guide_cells))
        if problem.penalised and problem.backend != "cpu":  # not worth a second wait in a step
            return kept
        for pair in np.flatnonzero(~host.read(has_alignment)).tolist():
            rows = slice(pair, pair + 1)
            alone = map_tensors(select_pairs(problem, rows), Tensor.cpu)._replace(backend="cpu")
            leaves = self._any_alignment(flat[rows].cpu().double(), k, alone)
            if leaves is not None:
                nodes = parse(leaves, alone).nodes[:, 0].to(kept.device)
                kept[rows] = with_nodes(kept[rows, :, :, : k - 1], nodes)
        return kept

    def _any_alignment(self, flat: Tensor, k: int, problem: Problem) -> Tensor | None:
        """Find (1, 1, n) leaves for one pair, in ever wider beams or in a narrow window."""
        scores = problem.scores(flat)
        if not choice.may_align(scores):
            return None
        narrow = problem._replace(window=max(problem.p, problem.q))
        for attempt in count(1):
            kept, has_alignment = self._rank(flat, k * _WIDER**attempt, problem)
            if has_alignment:
                return self._k_best(flat, 1, problem._replace(kept=kept))
            if (kept[..., -1] == NO_CELL).all():  # nothing was pruned
                break
            if attempt == 1 and scores.cells is None and self.log_partition(flat, narrow) > NEVER:
                return self._k_best(flat, 1, narrow)
        return None


ENGINE = CanonicalEngine()
