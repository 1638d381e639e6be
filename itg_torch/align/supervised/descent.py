"""Gradient descent for every network: AdamW (Loshchilov and Hutter 2019), with averaged weights.

A step sums the gradients of a fixed number of batches, which are sharded among the ranks. Batches
and their random numbers go by the seed and the step alone. So neither the number of ranks nor an
interruption changes the model.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from itg_torch.align.settings import DescentSettings
from itg_torch.runtime import archive
from itg_torch.runtime.checkpoints import Checkpoints
from itg_torch.runtime.errors import InputError
from itg_torch.runtime.run import Run
from itg_torch.runtime.torch_threads import one_thread

NetworkWeights = dict[str, np.ndarray]
# The network's summed loss on some pairs. The generator is for dropout, and None for held-out ones.
Loss = Callable[[nn.Module, np.ndarray, torch.Generator | None], Tensor]

_CHECK_EVERY = 250  # pairs, or twice as many as are held out
_AVERAGING = 0.003  # the least fraction of the average that a pair's step replaces
_LONGEST_GRADIENT = 20.0  # of a pair's loss
_JITTER = 0.15  # of the log of a length, so that a pair's neighbours change
_SECONDS_A_CHECKPOINT = 30.0


class Plan(NamedTuple):
    """What to train, and for how long."""

    name: str  # of its checkpoint
    title: str  # for progress
    groups: Sequence[dict[str, Any]]  # of parameters, as an optimizer takes them
    pairs: int  # to learn from, counting repeats
    batch: int  # pairs
    seed: int
    held_out: float = 0.0  # the fraction of the pairs that chooses the best step
    patience: float = math.inf  # pairs, since that step


def weights_of(network: nn.Module) -> NetworkWeights:
    return {name: value.cpu().numpy().copy() for name, value in network.state_dict().items()}


def _tensors(weights: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    return {name: torch.tensor(value) for name, value in weights.items()}


def by_length(pairs: np.ndarray, lengths: np.ndarray, size: int) -> list[np.ndarray]:
    """Cut pairs with these lengths into batches of like lengths, with at most `size` in each."""
    return np.array_split(pairs[np.argsort(lengths, kind="stable")], -(-len(pairs) // size))


def _batches(pairs: np.ndarray, lengths: np.ndarray, plan: Plan) -> Iterator[np.ndarray]:
    """Yield shuffled batches of like lengths, epoch after epoch."""
    for epoch in count():
        chance = np.random.default_rng([plan.seed, 1, epoch])
        jittered = lengths[pairs] * chance.lognormal(0, _JITTER, len(pairs))
        batches = by_length(pairs, jittered, plan.batch)
        yield from (batches[index] for index in chance.permutation(len(batches)))


class _Descent:
    """All that a checkpoint holds, and the steps that change it."""

    def __init__(
        self, network: nn.Module, loss: Loss, plan: Plan, settings: DescentSettings, run: Run
    ) -> None:
        self._network, self._plan, self._ranks = network, plan, run.ranks
        self._loss = loss
        self._device = torch.device(run.device or "cpu")
        self._is_cast = settings.autocast == "bfloat16" or (
            settings.autocast == "auto"
            and self._device.type == "cuda"
            and torch.cuda.is_bf16_supported(including_emulation=False)
        )
        self.pairs_a_step = plan.batch * settings.batches
        self._optimizer = torch.optim.AdamW(plan.groups, fused=True)
        self._average = AveragedModel(network, multi_avg_fn=self._blend).requires_grad_(False)
        self._shared = DistributedDataParallel(network) if run.ranks.size > 1 else network
        self.step = self.best_step = 0
        self.best: NetworkWeights = {}
        self._least = math.inf

    def _blend(self, averages: Any, weights: Any, count: Any) -> None:
        """Update an exponential moving average of the weights, which forgets faster at first."""
        rate = max(1 - (1 - _AVERAGING) ** self.pairs_a_step, 4 / (self.step + 4))
        get_ema_multi_avg_fn(1 - rate)(averages, weights, count)

    def _loss_of(self, network: nn.Module, pairs: np.ndarray, seed: int | None) -> Tensor:
        chance = None if seed is None else torch.Generator("cpu").manual_seed(seed)
        with torch.autocast(self._device.type, torch.bfloat16, self._is_cast):
            return self._loss(network, pairs, chance)

    def learn(self, batches: Sequence[np.ndarray]) -> None:
        """Take one step. A rank that has no batch of its own adds zeros."""
        rank, size = self._ranks.rank, self._ranks.size
        seeds = np.random.default_rng([self._plan.seed, 2, self.step]).integers(
            2**62, size=len(batches)
        )
        numbers = list(range(rank, len(batches), size))
        weight = size / sum(map(len, batches)) if numbers else 0.0  # the ranks' are averaged
        self._optimizer.zero_grad()
        for number in numbers or [0]:
            waits = number + size < len(batches) and bool(numbers)
            with self._shared.no_sync() if waits and size > 1 else nullcontext():  # type: ignore[operator]
                loss = self._loss_of(self._shared, batches[number], int(seeds[number]))
                (weight * loss).backward()
        nn.utils.clip_grad_norm_(self._network.parameters(), _LONGEST_GRADIENT, foreach=True)
        self._optimizer.step()
        self._average.update_parameters(self._network)
        self.step += 1

    def check(self, held_out: Sequence[np.ndarray]) -> None:
        """Keep the averaged weights if they are the best so far, or if nothing is held out."""
        ranks = self._ranks
        with torch.no_grad():
            losses = np.zeros(len(held_out))
            for number in range(ranks.rank, len(held_out), ranks.size):
                losses[number] = self._loss_of(self._average, held_out[number], None)
        loss = float(ranks.total(losses).sum())
        if loss < self._least or not held_out:
            self.best = weights_of(self._average.module)
            self._least, self.best_step = loss, self.step

    def state(self) -> dict[str, Any]:
        moments = {
            f"{number}.{name}": value.cpu().numpy()
            for number, state in self._optimizer.state_dict()["state"].items()
            for name, value in state.items()
        }
        return {"place": [self.step, self.best_step, self._least]} | archive.from_parts(
            network=weights_of(self._network),
            average=weights_of(self._average),
            best=self.best,
            moments=moments,
        )

    def restore(self, state: Mapping[str, Any]) -> None:
        self.step, self.best_step, self._least = state["place"]
        self.best = archive.part(state, "best")
        self._network.load_state_dict(_tensors(archive.part(state, "network")))
        self._average.load_state_dict(_tensors(archive.part(state, "average")))
        moments = archive.part(state, "moments")
        numbers = {name.split(".")[0] for name in moments}
        by_number = {int(number): _tensors(archive.part(moments, number)) for number in numbers}
        self._optimizer.load_state_dict(self._optimizer.state_dict() | {"state": by_number})


def descend(
    network: nn.Module,
    loss: Loss,
    lengths: np.ndarray,
    plan: Plan,
    settings: DescentSettings,
    run: Run,
    checkpoints: Checkpoints,
) -> NetworkWeights:
    """Train on pairs of these lengths, which every rank has, and return the best weights.

    A rank takes one thread, so that their number changes no rounding.
    """
    ranks = run.ranks
    kept = ranks.gather({} if ranks.rank else checkpoints.recall(plan.name) or {})[0]
    if kept and "place" not in kept:
        return archive.part(kept, "best")
    if ranks.size > settings.batches and not ranks.rank:
        logging.getLogger(__name__).warning(
            f"only {settings.batches} ranks have work in a step. Raise descent.batches."
        )
    order = np.random.default_rng([plan.seed, 0]).permutation(len(lengths))
    held, training = np.split(order, [math.ceil(plan.held_out * len(order))])
    held_out = by_length(held, lengths[held], plan.batch) if len(held) else []
    with one_thread(), torch.enable_grad(), ranks.in_step():
        descent = _Descent(network, loss, plan, settings, run)
        if kept:
            descent.restore(kept)
        elif held_out:
            descent.check(held_out)
        steps = math.ceil(plan.pairs / descent.pairs_a_step)
        period = math.ceil(max(_CHECK_EVERY, 2 * len(held)) / descent.pairs_a_step)
        batches = islice(_batches(training, lengths, plan), descent.step * settings.batches, None)
        kept_at = time.monotonic()
        while descent.step < steps:
            run.progress(plan.title, descent.step, steps)
            descent.learn(list(islice(batches, settings.batches)))
            if descent.step == steps or (held_out and descent.step % period == 0):
                descent.check(held_out)
                if (descent.step - descent.best_step) * descent.pairs_a_step >= plan.patience:
                    break
            is_due = time.monotonic() - kept_at >= _SECONDS_A_CHECKPOINT
            if is_due and checkpoints.folder and not ranks.rank:
                checkpoints.keep(plan.name, descent.state())
                kept_at = time.monotonic()
        run.progress(plan.title, descent.step, descent.step)
    if not all(np.isfinite(weight).all() for weight in descent.best.values()):
        raise InputError(f"{plan.title.lower()} gave NaN weights. Lower its learning_rate.")
    if not ranks.rank:
        checkpoints.keep(plan.name, archive.from_parts(best=descent.best))
    return descent.best
