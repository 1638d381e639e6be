"""The bridge to torch-struct."""

import enumeration as truth
import torch
import torch_struct
from enumeration import NEVER
from torch.testing import assert_close

from itg_torch.struct import ITGCRF, ITGStruct


def test_torch_struct_semirings_run_on_the_reference_chart():
    link, other = torch.randn(2, 2, 4, 4, dtype=torch.float64)
    link[0, 0, 0] = NEVER
    lengths = torch.tensor([4, 3]), torch.tensor([4, 2])
    fast, second = (ITGCRF(x, lengths, inverted=-1.0, source_null=0.5) for x in (link, other))

    def total(semiring, potentials=link, **options):
        return fast._struct(semiring).sum(potentials, lengths, **options)

    assert isinstance(fast, torch_struct.StructDistribution)
    assert_close(total(torch_struct.LogSemiring), fast.partition)
    assert_close(total(torch_struct.MaxSemiring), fast.max)
    assert_close(total(torch_struct.EntropySemiring), fast.entropy)
    assert_close(total(torch_struct.KMaxSemiring(3), _raw=True), fast.kmax(3))
    assert_close(total(torch_struct.KLDivergenceSemiring, [link, other]), fast.kl(second))
    assert_close(
        total(torch_struct.CrossEntropySemiring, [link, other]), fast.cross_entropy(second)
    )
    assert_close(total(torch_struct.StdSemiring, link.exp()), fast.partition.exp())
    assert_close(fast._struct().marginals(link, lengths), fast.marginals)
    assert_close(fast._struct(torch_struct.MaxSemiring).marginals(link, lengths), fast.argmax)
    drawn = fast._struct(torch_struct.SampledSemiring).marginals(link, lengths)
    assert fast.log_prob(drawn).isfinite().all()
    assert not link.requires_grad


def test_torch_struct_counts_alignments():
    count = len(truth.alignments(4, 5))
    assert ITGStruct(torch_struct.StdSemiring).sum(torch.ones(1, 4, 5)).item() == count
    assert ITGCRF(torch.zeros(1, 4, 5)).count.item() == count
