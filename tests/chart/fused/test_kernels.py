"""Triton's kernels against the reference: on a GPU if there is one, else in the interpreter."""

import random
import warnings

import numpy as np
import pytest
import torch
from conftest import DEVICE
from enumeration import NEVER, random_scores
from launches import Calls
from torch.testing import assert_close

from itg_torch import ITG
from itg_torch.chart.core import arguments, host
from itg_torch.chart.core.arguments import Options
from itg_torch.chart.core.canonical.keys import NO_CELL
from itg_torch.chart.core.fused import trial
from itg_torch.chart.dense import methods as dense
from itg_torch.chart.permutations.distribution import Permutations

triton = pytest.importorskip("triton")

import triton.language as tl  # noqa: E402
from triton.runtime import interpreter  # noqa: E402

from itg_torch.chart.core.fused import space  # noqa: E402
from itg_torch.chart.fused import cells, method  # noqa: E402

TOLERANCE = {torch.float64: 1e-9, torch.float32: 1e-4}


@pytest.fixture(autouse=True)
def _quick_interpreter(monkeypatch):
    """Within a launch, the interpreter need prepare a module's names only for its first call."""
    seen, prepare, run = set(), interpreter._patch_lang, interpreter.InterpretedFunction.run

    def once(function):
        if function.__module__ not in seen:
            seen.add(function.__module__)
            return prepare(function)
        return None

    def launch(*values, **named):
        seen.clear()
        return run(*values, **named)

    monkeypatch.setattr(interpreter, "_patch_lang", once)
    monkeypatch.setattr(interpreter.InterpretedFunction, "run", launch)


@pytest.fixture
def untried(monkeypatch):
    monkeypatch.setattr(trial, "with_kernels", lambda engine, job, variant, make, _: [make()])


@pytest.fixture
def hostile(monkeypatch, untried):
    """Programs run in shuffled order, in a GPU's tiles of options. New memory holds rubbish."""
    builder, order, new_empty = interpreter.interpreter_builder, [], torch.Tensor.new_empty
    set_dim, set_index = builder.set_grid_dim, builder.set_grid_idx

    def shuffle(size, *rest):
        order[:] = random.Random(size).sample(range(size), size)
        set_dim(size, *rest)

    def rubbish(*values, **named):
        tensor = new_empty(*values, **named)
        return tensor.fill_(torch.nan if tensor.is_floating_point() else 1 << 30)

    monkeypatch.setattr(builder, "set_grid_dim", shuffle)
    monkeypatch.setattr(builder, "set_grid_idx", lambda x, y, z: set_index(order[x], y, z))
    monkeypatch.setattr(torch.Tensor, "new_empty", rubbish)
    monkeypatch.setattr(space, "tile_for", lambda _: space.DEVICE_TILE._replace(outputs=32))


def assert_like_the_reference(make, scores, dtype, paths=1):
    results = []
    for backend, device, kind in (("triton", DEVICE, dtype), ("reference", "cpu", torch.float64)):
        given = {name: x.to(dtype).to(device, kind, copy=True) for name, x in scores.items()}
        leaves = [x.requires_grad_() for x in given.values()]
        dist = make(**given, backend=backend, dtype=kind)
        weights = torch.arange(dist.marginals.numel(), device=device).sin().view_as(dist.marginals)
        first = torch.autograd.grad(dist.log_partition.sum(), leaves, retain_graph=True)
        second = torch.autograd.grad(dist.marginals, leaves, weights.to(kind))
        found = dist.log_partition, dist.marginals, *first, *second, dist.topk(paths)
        results.append([x.cpu().double() for x in found])
    assert_close(*results, atol=TOLERANCE[dtype], rtol=TOLERANCE[dtype] / 10)


@pytest.mark.usefixtures("hostile")
@pytest.mark.parametrize(
    ("options", "has_cells", "dtype", "deviation"),
    [
        ({}, True, torch.float64, 1),
        ({}, False, torch.float32, 100),
        ({"window": 2}, False, torch.float64, 1),
        ({"window": 3}, False, torch.float32, 2),
        ({"beam": 3}, True, torch.float64, 1),
        ({"beam": 5}, False, torch.float32, 2),
    ],
)
def test_each_chart_equals_the_reference(options, has_cells, dtype, deviation):
    scores = random_scores(4, 6, deviation, forbidden=0.05, cells=has_cells, batch=(2,))
    if dtype == torch.float64:
        scores["phrases"] = torch.randn(2, 4, 6, 2, 2, dtype=dtype)

    def make(**given):
        return ITG(**given, **options, source_lengths=[4, 3], target_lengths=[5, 6])

    assert_like_the_reference(make, scores, dtype, paths=2 if has_cells and not options else 1)


@pytest.mark.usefixtures("hostile")
@pytest.mark.parametrize("options", [{}, {"window": 1}, {"beam": 1}])
def test_empty_and_impossible_pairs(options):
    link, null = torch.randn(3, 2, 2, device=DEVICE), torch.zeros(3, 2, device=DEVICE)
    link[2, 0] = null[2, 0] = NEVER
    lengths = {"source_lengths": [0, 2, 2], "target_lengths": [2, 0, 2]}
    found, wanted = (
        ITG(link, null, -1.0, **lengths, **options, backend=name) for name in ("triton", "tensor")
    )
    for result in (
        "marginals",
        "log_partition",
        "source_null_marginals",
        "target_null_marginals",
        "argmax",
    ):
        assert_close(getattr(found, result), getattr(wanted, result))


@pytest.mark.usefixtures("hostile")
@pytest.mark.parametrize(
    ("shape", "window", "dtype"), [((6, 6, 6), None, torch.float64), ((6, 6), 3, torch.float32)]
)
def test_the_reordering_equals_the_reference(shape, window, dtype):
    def make(nodes, **options):
        padding = (torch.arange(5) >= torch.tensor([[5], [3], [0]])).to(nodes.device)
        return Permutations(*nodes, None, padding, Options(window=window, **options))

    nodes = torch.randn(2, 3, *shape, dtype=torch.float64)
    nodes[0, :, 1, ..., 3] = NEVER
    assert_like_the_reference(make, {"nodes": nodes}, dtype)
    found, wanted = (make(nodes.to(DEVICE), backend=name) for name in ("triton", "tensor"))
    assert_close(found.entropy(), wanted.entropy())  # where places have no axis


@pytest.mark.usefixtures("untried")
def test_float32_keeps_scores_of_any_size():
    link = 1e7 * torch.randn(1, 4, 4, device=DEVICE)
    link[0, 0, :2] = torch.tensor([-1e9, -1e25])
    found = ITG(link, -3e7, -3e7, dtype=torch.float32, backend="triton").marginals
    assert_close(found.cpu(), ITG(link.cpu(), -3e7, -3e7).marginals)


@pytest.mark.usefixtures("untried")
@pytest.mark.parametrize("options", [{}, {"window": 8}, {"beam": 4}])
def test_a_step_takes_few_launches_and_waits_only_for_a_beam(monkeypatch, options):
    launched, waits = [], []
    monkeypatch.setattr(space.Space, "launch", lambda *values, **_: launched.append(values))
    monkeypatch.setattr(host, "read", lambda x: waits.append(x) or np.ones(x.shape, bool))

    def count(batch, words):
        launched.clear()
        link = torch.zeros(batch, words, words, device="meta", requires_grad=True)
        with Calls(within=True) as calls:
            dist = ITG(link, dtype=torch.float32, backend="triton", **options)
            dist.marginals.square().sum().backward()
        return calls.launches + len(launched)

    assert count(1, 24) <= count(2, 24) == count(64, 24) <= 800  # one pair saves some copies
    assert count(1, 36) - count(1, 24) == count(1, 24) - count(1, 12) > 0
    assert len(waits) == 7 * ("beam" in options)


@triton.jit
def far_places(chart, index):
    s, t = chart.source_length - 5 + 0 * index, chart.source_length
    node = cells.find(chart, s.to(tl.int32), t, s.to(tl.int32), t, index == 0)
    state = cells.state_node(chart, cells.STATES - 1, t, t)
    out = chart.arrays[0] + 3 * chart.pair + index
    tl.store(out, node, index == 0)
    tl.store(out + 1, state + index, index == 0)
    tl.store(out + 2, chart.numbers[0].to(tl.int64) + index, index == 0)


@pytest.mark.skipif(DEVICE != "cpu", reason="the body here is for the interpreter")
def test_offsets_pass_2_to_the_31():
    n, slots, first, nodes = 30_000, 30_000 * 8, 1 << 34, 1 << 40
    out, lengths = torch.zeros(2, 3, dtype=torch.int64), torch.full((2, 2), n)
    numbers = torch.zeros(1), torch.zeros(1, dtype=torch.int64)
    sizes = n, n, 1, 1, 8, 8, slots, n * n, first, 1 << 36, nodes, 3
    cells.kernel[(2,)](
        numbers, (out,), 1, 0, lengths, lengths, *sizes, cells.WINDOW, far_places, 1, 1, 1
    )
    span = sum(n - size + 1 for size in range(1, 5)) + n - 5
    state = n * n + (2 + cells.STATES) * (n + 1) ** 2
    assert out[:, :2].tolist() == [[first + span * slots + span, state]] * 2
    assert out[1, 2] - out[0, 2] == 4 * nodes


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """ "auto" means Triton, and nothing has been tried yet."""
    monkeypatch.setattr(arguments, "_choose_backend", lambda backend, _: backend)
    monkeypatch.setattr(trial, "_faults", {})
    monkeypatch.setattr(trial, "_warned", set())


def no_compiler(*_, **__):
    raise RuntimeError("Failed to find C compiler")


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize(
    ("name", "broken", "cause"),
    [
        ("launch", no_compiler, "C compiler"),
        ("log_total", lambda self: self.logarithms(0), "results differ"),
    ],
)
def test_auto_falls_back_with_one_warning_and_triton_raises(monkeypatch, name, broken, cause):
    monkeypatch.setattr(space.Space, name, broken)
    link = torch.randn(2, 3, 3, device=DEVICE)
    state = torch.get_rng_state()
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        found = [ITG(link).log_partition, ITG(link).log_partition, ITG(link, window=2).log_count]
    assert len([x for x in caught if "triton" in str(x.message)]) == 1
    assert torch.equal(torch.get_rng_state(), state)
    assert_close(found[0], ITG(link, backend="tensor").log_partition)
    with pytest.raises(RuntimeError, match=cause):
        ITG(link, backend="triton").log_partition.sum()


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize(
    "make",
    [
        lambda x, name: ITG(x, beam=2, dtype=torch.float32, backend=name),
        lambda x, name: Permutations(0.0, 0.0, x, None, Options(name)),
    ],
)
def test_sound_kernels_pass_their_trials(make):
    link = torch.randn(1, 2, 2, device=DEVICE)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The back end")
        assert_close(make(link, "auto").marginals, make(link, "tensor").marginals)
    assert set(trial._faults.values()) == {None}


@pytest.mark.usefixtures("as_on_a_gpu", "untried")
def test_auto_gives_a_large_whole_chart_to_products_and_what_leaves_their_range_back(monkeypatch):
    link = torch.stack([torch.randn(3, 3), torch.tensor([[9e3, 0, 0], [9e3, 0, 0], [9e3, 1, 2]])])
    link, run, batches = link.to(DEVICE).double().requires_grad_(), method.Fused.run, []
    monkeypatch.setattr(dense, "_WORTH_PRODUCTS", 100)
    monkeypatch.setattr(
        method.Fused,
        "run",
        lambda self, job: batches.append(len(job.scores.leaf)) or run(self, job),
    )
    found, wanted = (ITG(link, -4e3, -4e3, backend=x).marginals for x in ("auto", "tensor"))
    assert_close(*((x, torch.autograd.grad(x[:, 0, 0].sum(), link)) for x in (found, wanted)))
    assert batches == [1, 1]


@pytest.mark.usefixtures("untried")
def test_the_choice_of_a_beam_leaves_out_the_same_tall_spans():
    """The scores are flat, and the guide has all its links among the first source words."""
    link = 0.01 * torch.randn(1, 19, 6, dtype=torch.float64) + 1
    link[0, :6] += 0.1 * torch.eye(6)
    found = ITG(link.to(DEVICE), beam=2, backend="triton")._problem.kept.cpu()
    assert found.equal(ITG(link, beam=2)._problem.kept)
    assert found[0, 5, 18, 0] == NO_CELL != found[0, 0, 19, 0]
