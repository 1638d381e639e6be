"""Torch's transforms, each held to plain autograd, which other tests hold to enumeration."""

from functools import partial

import pytest
import torch
from enumeration import Listed
from torch import func, nn
from torch._dynamo.testing import CompileCounterWithBackend
from torch.autograd import forward_ad
from torch.autograd.functional import hessian, jacobian
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from itg_torch import BLITG, ITG, LITG, SITG
from itg_torch.nn import ITGAttention, ITGLoss, ITGReordering

close = partial(assert_close, atol=1e-9, rtol=1e-9)
PHRASES = torch.tensor([[0.0, -0.5], [0.3, -1.0]], dtype=torch.float64)
CHARTS = {
    "whole": {},
    "window": {"window": 2, "phrases": PHRASES},
    "beam": {"beam": 3},
    "tensor": {"backend": "tensor"},
}


def diagonal(like):
    return torch.ones_like(like).tril().triu()


def reordering(link):
    spans = link[None, :, : link.shape[0]]
    return ITGReordering().distribution(spans, spans.mT)


def sitg(link, beam=4):
    rules = torch.arange(8, dtype=link.dtype).view(2, 2, 2) / 8
    return SITG(torch.stack([link, -link], -1), straight=rules, inverted=-rules, beam=beam)


def litg(link, beam=None):
    return LITG(link, inverted=link[0, :2], beam=beam)


def blitg(link, beam=None):
    return BLITG(link, inverted=link[0, :2], beam=beam)


RESULTS = {
    "log_partition": lambda make, x: make(x).log_partition,
    "marginals": lambda make, x: make(x).marginals,
    "entropy": lambda make, x: make(x).entropy(),
    "kl": lambda make, x: make(x).kl(make(x / 2, beam=None)),
    "max": lambda make, x: make(x).max,
    "log_prob": lambda make, x: (d := make(x)).log_prob(d.argmax),
    "loss": lambda make, x: ITGLoss()(make(x), diagonal(x)),
}
CASES = (
    {
        f"{name}-{chart}": partial(result, partial(ITG, source_null=-0.3, inverted=0.2, **options))
        for name, result in RESULTS.items()
        for chart, options in CHARTS.items()
        if chart != "tensor" or name == "marginals"
    }
    | {
        f"{name}-{make.__name__}": partial(result, make)
        for name, result in RESULTS.items()
        for make in (sitg, litg, blitg)
        if make is sitg or name in ("marginals", "max")
    }
    | {
        "source_dependencies": lambda x: litg(x[:3, :2]).source_dependency_marginals,
        "target_dependencies": lambda x: blitg(x[:2, :3]).target_dependency_marginals,
        "marginals-reference": lambda x: ITG(x, backend="reference").marginals,
        "cells": lambda x: ITG(x.detach(), cells=x[0, :1] * torch.arange(x.shape[1] + 1)).marginals,
        "reordering": lambda x: reordering(x).marginals,
        "reordering-entropy": lambda x: reordering(x).entropy(),
        "reordering-log_prob": lambda x: (d := reordering(x)).log_prob(d.argmax),
    }
)


@pytest.fixture(params=CASES)
def function(request):
    return CASES[request.param]


@pytest.fixture
def link():
    return torch.randn(4, 5, dtype=torch.float64)


def test_forward_and_reverse_mode(function, link):
    wanted = jacobian(function, link)
    assert wanted.abs().sum() > 1e-4
    close(func.jacrev(function)(link), wanted)
    close(func.jacfwd(function)(link), wanted)
    tangent = torch.randn_like(link)
    with forward_ad.dual_level():
        found = forward_ad.unpack_dual(function(forward_ad.make_dual(link, tangent))).tangent
    close(found, (wanted * tangent).sum((-1, -2)))


def test_vmap_and_gradients_through_it(function):
    links = torch.randn(3, 4, 5, dtype=torch.float64, requires_grad=True)
    found, wanted = func.vmap(function)(links), torch.stack([function(x) for x in links])
    close(found, wanted)
    gradient = torch.autograd.grad(wanted.square().sum(), links)[0]
    close(torch.autograd.grad(found.square().sum(), links)[0], gradient)
    close(func.vmap(func.grad(lambda x: function(x).square().sum()))(links), gradient)


def test_vmap_over_lengths_and_over_an_inner_batch(link):
    lengths = torch.tensor([[4, 2], [1, 3], [0, 4]])

    def marginals(length):
        return ITG(link.expand(2, 4, 5), source_lengths=length, window=2).marginals

    close(func.vmap(marginals)(lengths), torch.stack([marginals(x) for x in lengths]))
    with pytest.raises(ValueError, match="between 0 and 4"):
        func.vmap(marginals)(lengths + 1)


def test_vmap_draws_different_samples(link):
    samples = func.vmap(lambda x: ITG(x).sample(), randomness="different")(link.expand(900, 4, 5))
    assert_close(samples.mean(0), ITG(link).marginals, atol=0.07, rtol=0)


@pytest.mark.parametrize("options", [{}, {"window": 2, "phrases": PHRASES}])
@pytest.mark.parametrize("outer", [func.jacfwd, func.jacrev])
@pytest.mark.parametrize("inner", [func.jacfwd, func.jacrev])
def test_second_and_third_derivatives(options, outer, inner):
    link = torch.randn(2, 3, dtype=torch.float64)

    def listed(x):
        phrases = {"phrases": PHRASES.expand(2, 3, 2, 2)} if options else {}
        return Listed(options.get("window"), link=x, **phrases)

    wanted = hessian(lambda x: listed(x).log_partition, link)
    close(outer(inner(lambda x: ITG(x, **options).log_partition))(link), wanted)
    wanted = hessian(lambda x: listed(x).expected("link")[0, 1], link)
    close(outer(inner(lambda x: ITG(x, **options).marginals[0, 1]))(link), wanted)


def test_second_derivatives_of_a_reordering(link):
    def entry(x):
        return reordering(x).marginals[0, 0, 1]

    assert torch.autograd.gradgradcheck(entry, link.requires_grad_())
    close(func.hessian(entry)(link), hessian(entry, link))


@pytest.mark.parametrize("name", ["marginals-whole", "reordering"])
def test_linearize(name, link):
    tangent = torch.randn_like(link)
    close(
        func.linearize(CASES[name], link)[1](tangent), func.jvp(CASES[name], (link,), (tangent,))[1]
    )


def test_a_straight_through_sample_has_a_tangent(link):
    tangent = torch.randn_like(link)
    wanted = func.jvp(lambda x: ITG(x).marginals, (link,), (tangent,))[1]
    close(func.jvp(lambda x: ITG(x).rsample(), (link,), (tangent,))[1], wanted)


class Model(nn.Module):
    """Every layer, and most results."""

    def __init__(self, **options):
        super().__init__()
        self.attention = ITGAttention(4, 2, **options).double()

    def forward(self, queries, keys, padding):
        dist = self.attention.distribution(queries, keys, padding)
        spans = queries @ queries.mT
        order = ITGReordering(window=3).distribution(spans, -spans)
        sure = (queries @ keys.mT)[:, None] > 1
        parts = [
            self.attention(queries, keys, keys, padding)[0].square(),
            dist.log_partition + dist.entropy() + dist.log_prob(dist.argmax),
            ITGLoss()(dist, sure),
            order.marginals.square(),
            order.entropy() + order.log_prob(order.argmax),
        ]
        return torch.stack([part.sum() for part in parts])


def inputs(batch, n, m):
    queries, keys = (torch.randn(batch, size, 4, dtype=torch.float64) for size in (n, m))
    return queries, keys, torch.arange(m) >= torch.randint(2, m + 1, (batch, 1))


def agree(model, other, arguments):
    results = []
    for run in (model, other):
        queries = arguments[0].clone().requires_grad_()
        value = run(queries, *arguments[1:])
        by_name = [x for _, x in sorted(run.named_parameters())]
        results.append((value, torch.autograd.grad(value.sum(), [queries, *by_name])))
    close(*results)


LAYERS = [{}, {"window": 2, "phrases": (2, 2)}, {"beam": 3}]


@pytest.mark.parametrize("options", LAYERS)
def test_layers_under_torch_func(options):
    model = Model(**options)
    queries, keys, padding = inputs(2, 3, 4)
    wanted = jacobian(lambda x: model(x, keys, padding), queries)
    close(func.jacrev(model)(queries, keys, padding), wanted)
    close(func.jacfwd(model)(queries, keys, padding), wanted)
    by_pair = func.vmap(model)(queries[:, None], keys[:, None], padding[:, None])
    close(by_pair[1], model(queries[1:], keys[1:], padding[1:]))


@pytest.mark.parametrize(("options", "strict"), [(LAYERS[1], False), (LAYERS[2], True)])
def test_an_exported_module_keeps_its_gradients(options, strict):
    model, arguments = Model(**options), inputs(2, 3, 4)
    with torch.no_grad():
        exported = torch.export.export(model, arguments, strict=strict).module()
    agree(model, exported, arguments)


@pytest.mark.parametrize(
    "name",
    ["loss-beam", "entropy-window", "log_prob-whole", "reordering", "marginals-sitg", "max-blitg"],
)
def test_one_compilation_serves_every_length(name):
    torch._dynamo.reset()
    counter = CompileCounterWithBackend("aot_eager")
    compiled = torch.compile(CASES[name], fullgraph=True, dynamic=True, backend=counter)
    for shape in ((6, 7), (4, 9), (5, 8)):
        link = torch.randn(shape, dtype=torch.float64, requires_grad=True)
        values = compiled(link), CASES[name](link)
        close(*values)
        close(*(torch.autograd.grad(value.square().sum(), link) for value in values))
    assert counter.frame_count == 1


@pytest.mark.parametrize("name", ["entropy-sitg", "marginals-litg"])
def test_an_exported_grammar_keeps_its_gradients(name, link):
    class Layer(nn.Module):
        def forward(self, x):
            return CASES[name](x).square()

    with torch.no_grad():
        exported = torch.export.export(Layer(), (link,)).module()
    agree(Layer(), exported, (link,))


def test_a_transform_within_a_compiled_function(link):
    def total(x):
        return ITG(x).marginals.square().sum()

    compiled = torch.compile(func.grad(total), fullgraph=True, backend="aot_eager")
    close(compiled(link), jacobian(total, link))


def test_a_checkpoint_keeps_the_gradient(link, backend):
    def marginals(x):
        return ITG(x, backend=backend).marginals

    found = jacobian(lambda x: checkpoint(marginals, x, use_reentrant=False)[0, 0], link)
    close(found, jacobian(marginals, link)[0, 0])


def test_inductor_with_and_without_gradients():
    torch._dynamo.reset()
    layer, counter = ITGAttention(4, 2, window=3).double(), CompileCounterWithBackend("inductor")
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend=counter)
    compilations = []
    for shape in ((3, 6, 7), (5, 9, 3)):
        queries, keys, padding = inputs(*shape)
        with torch.no_grad():
            close(compiled(queries, keys, None, padding), layer(queries, keys, None, padding))
        queries.requires_grad_()
        outputs = (run(queries, keys, None, padding)[0].square().sum() for run in (compiled, layer))
        close(*(torch.autograd.grad(x, queries) for x in outputs))
        compilations.append(counter.frame_count)
    assert compilations[0] == compilations[1]
