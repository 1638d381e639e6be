"""The papers' grammars, as distributions over derivations in Wu's form (Wu 1997, section 4)."""

from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from itg_torch.chart.core.canonical import scores as canonical
from itg_torch.chart.core.scores import NEVER, flatten_parts
from itg_torch.chart.itg.engine import ENGINE
from itg_torch.chart.labelled.distribution import DerivationDistribution


class _Guided(DerivationDistribution):
    """A grammar whose beam has the guide that an `ITG` would have."""

    def _guide(self, scores: canonical.Scores, k: int) -> tuple[Tensor, Tensor]:
        mine = self._problem
        problem = canonical.Problem.plain(mine.lengths, mine.n, mine.m, mine.backend)
        problem = problem._replace(max_memory=mine.max_memory)
        return ENGINE.guide(flatten_parts(scores), k, *problem)[:2]


class SITG(_Guided):
    """The derivations of an ITG with K nonterminals (Sánchez and Benedí 2006, section 3).

    A leaf links two words or leaves one unaligned, and every bracketing is a derivation of its own.
    The results are `ITG`'s, but of derivations: `argmax` has the links of the best one, and `topk`
    may repeat an alignment. `log_prob` sums all the derivations of the links that it is given.
    The whole chart takes O(n^3 m^3 K^2 + n^2 m^2 K^3) time, so past some 15 words give a `beam` or
    masks of spans.

    Args:
        link: (*batch, n, m, K) log-potential of A -> x_i / y_j. Here and below, -inf forbids.
        source_null: (*batch, n, K) of A -> x_i / ε. None is 0.
        target_null: (*batch, m, K) of A -> ε / y_j.
        straight: (*batch, K, K, K) of A -> [B C], where B is first in the source.
        inverted: (*batch, K, K, K) of A -> <B C>, likewise.
        root: (*batch, K) of the root's nonterminal.
        source_spans: (*batch, n + 1, n + 1), at [s, t], of each node or leaf on source words
            s .. t - 1. Or a mask, True where one may stand. [s, s] is for those with no source
            word, so a mask needs its diagonal if target words may be unaligned.
        target_spans: (*batch, m + 1, m + 1) likewise.
        source_lengths: (*batch,) words before the padding. Scores in the padding are ignored.
        target_lengths: (*batch,) likewise.
        beam: keeps so many target spans for each source span, chosen from the scores, besides the
            leaves, the whole pair, the cells that are empty on a side, and those of one good
            alignment. Exact for the cells kept. It is widened for a pair in which it would hold no
            derivation.
        dtype: that the chart computes in, as for `ITG`.
        backend: "auto", "cpu", "tensor" or "reference".
        max_memory: bytes that charts may take, as for `ITG`.
        validate_args: False skips the checks that read values.
    """

    _grammar = "sitg"


class _Lexicalised(_Guided):
    """A grammar with heads.

    If a head child has no word in a language, the other child heads there.
    """

    @property
    def source_dependency_marginals(self) -> Tensor:
        """(*batch, n, n + 1) the probability of each source word's head, counted from 1.

        Column 0 is for the root.
        """
        refined = self._remember("by modifier", self._by_modifier)
        n = self.event_shape[0]
        _, binary, root, *_ = refined._marginals()
        by_head = binary.sum((2, 3)).unflatten(1, (n + 1, -1)).sum(2)
        root = root.unflatten(1, (n + 1, -1)).sum(2)
        return self._shaped(torch.cat([root[..., None], by_head.mT], 2), n, n + 1)

    @property
    def target_dependency_marginals(self) -> Tensor:
        """(*batch, m, m + 1) the same for the target's words. Its chart is m times as large."""
        m = self.event_shape[1]
        if m == 0:
            return self._shaped(self._flat[:, :0, None], 0, 1)
        arcs = self._remember("arcs", self._with_arcs)._marginals().arcs
        assert arcs is not None
        return self._shaped(arcs, m, m + 1)

    def _by_modifier(self) -> Self:
        """Return the same distribution, with each rule repeated for each source word of its
        modifier.
        """
        if self._problem.by_modifier:
            return self
        scores = self._problem.split(self._flat)
        binary = scores.binary.expand(-1, -1, -1, -1, self._problem.n + 1)
        flat = flatten_parts(scores._replace(binary=binary))
        return self._rescored(flat, self._problem._replace(by_modifier=True))

    def _with_arcs(self) -> Self:
        """Return the same distribution, with the target's dependencies among its features."""
        words = self._problem.words()[1][:, :-1]
        is_arc = words[:, :, None] & pad(words, (1, 0), value=True)[:, None]
        arcs = torch.where(is_arc, self._flat.new_zeros(()), NEVER).flatten(1)
        return self._rescored(
            torch.cat([self._flat, arcs], 1), self._problem._replace(has_arcs=True)
        )


class LITG(_Lexicalised):
    """Derivations of an ITG whose heads are word pairs (Zhang and Gildea 2006b, section 2.1).

    A leaf's words are its head, and each node takes the head of one child. A constituent with no
    source word has the head ε, which heads no other. Tables by head have the pair (x_i, y_j) at
    [i, j], (x_i, ε) at [i, m], and ε at [n, m]; the rest of row n is padding.
    With hooks, the time is O(n^4 m^4), and falls with the number of links that are not -inf.

    Args:
        link: (*batch, n, m) log-potential of the leaf x_i / y_j.
        source_null: (*batch, n) of x_i / ε.
        target_null: (*batch, m) of ε / y_j.
        straight: (*batch, n + 1, m + 1, 2) of a straight node, by its head and by whether the head
            child is first or second in the source.
        inverted: (*batch, n + 1, m + 1, 2) of an inverted node.
        root: (*batch, n + 1, m + 1) of the root's head.

    The other arguments and the results are `SITG`'s.
    """

    _grammar = "litg"


class BLITG(_Lexicalised):
    """Derivations of an ITG whose heads are source words (Zhang and Gildea 2006b, section 2.2).

    As in `LITG`, but a rule also sees its modifier's head. Index n stands for the head ε.
    With hooks, the time is O(n^4 m^3).

    Args:
        link: (*batch, n, m) log-potential of the leaf x_i / y_j.
        source_null: (*batch, n) of x_i / ε.
        target_null: (*batch, m) of ε / y_j.
        straight: (*batch, n + 1, n + 1, 2) of a straight node, by its head, by its modifier, and by
            whether the head child is first or second in the source.
        inverted: (*batch, n + 1, n + 1, 2) of an inverted node.
        root: (*batch, n + 1) of the root's head.

    The other arguments and the results are `SITG`'s.
    """

    _grammar = "blitg"
