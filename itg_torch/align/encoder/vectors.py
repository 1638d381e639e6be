"""Word vectors from some of an encoder's layers, with no work past the last of those."""

import threading
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from itg_torch.align.encoder import eight_bits
from itg_torch.align.encoder.loading import Loaded
from itg_torch.align.encoder.pieces import NO_WORD, Cutter, Rows
from itg_torch.align.encoder.record import Reading
from itg_torch.chart.core import host
from itg_torch.corpus.text import Text, number_sentences
from itg_torch.runtime.threads import ordered_map
from itg_torch.runtime.torch_threads import one_thread

_CPU_PIECES = 1 << 9  # in a batch
_DEVICE_PIECES = 1 << 14
_DEVICE_MULTIPLE = 8  # of a row's length; on a CPU nothing is padded


class _DeepEnough(Exception):
    """Ends a forward pass."""


class _Pass(threading.local):
    def __init__(self) -> None:
        self.states: list[Tensor] = []
        self.depth = 0


_pass = _Pass()
_whole_pass = threading.Lock()


def _note(module: nn.Module, inputs: Any, output: Any) -> None:
    _pass.states.append(output[0] if isinstance(output, tuple) else output)
    if len(_pass.states) == _pass.depth:
        raise _DeepEnough


def _keys(digests: Mapping[str, str]) -> dict[str, str]:
    """Give each weight a key that depends on its values, and so survives a change of its name."""
    seen: Counter[str] = Counter()
    keys = {}
    for name, digest in digests.items():
        keys[f"network.{name}"] = f"{digest[:16]}-{seen[digest]}"
        seen[digest] += 1
    return keys


class Encoder(nn.Module):
    """A pretrained network that gives word vectors. Layers count from 1, as in `hidden_states`."""

    def __init__(self, loaded: Loaded, reading: Reading, on_cpu: bool) -> None:
        super().__init__()
        self.network = loaded.network
        self.fingerprint, self.revision = loaded.fingerprint, loaded.revision
        self.reading = reading
        self._rounds = reading.eight_bits and on_cpu and eight_bits.is_faster_here()
        self.keys = _keys(loaded.digests)
        self.cutter = Cutter(loaded.tokenizer, self.network.config, reading)
        trial = torch.tensor([loaded.tokenizer("a b", return_tensors=None)["input_ids"]])
        states = self._all_states(trial, torch.ones_like(trial))
        self.depth, self.width = len(states), states[0].shape[-1]
        self.stack = self._find_stack(trial, states)
        if self._rounds:
            eight_bits.convert(self.network)
            loaded.release()

    def _all_states(self, pieces: Tensor, mask: Tensor) -> Sequence[Tensor]:
        with _whole_pass:
            output = self.network(input_ids=pieces, attention_mask=mask, output_hidden_states=True)
        return output.hidden_states[1:]

    def _until(self, depth: int, pieces: Tensor, mask: Tensor) -> Sequence[Tensor]:
        _pass.states, _pass.depth = [], depth
        try:
            with suppress(_DeepEnough):
                self.network(input_ids=pieces, attention_mask=mask)
            return _pass.states
        finally:
            _pass.states, _pass.depth = [], 0

    def _find_stack(self, trial: Tensor, wanted: Sequence[Tensor]) -> str | None:
        """Find the module list of the layers, and hook them.

        Returns its name; ALBERT, for one, has none.
        """
        for name, stack in self.network.named_modules():
            if isinstance(stack, nn.ModuleList) and len(stack) == self.depth:
                hooks = [layer.register_forward_hook(_note) for layer in stack]
                found = self._until(self.depth, trial, torch.ones_like(trial))
                if len(found) == self.depth and all(map(torch.equal, found[:-1], wanted)):
                    return name
                for hook in hooks:
                    hook.remove()
        return None

    def forward(self, rows: Rows, layers: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Encode rows.

        Returns (pieces,) the token of each piece, and (pieces, layers, width) its vectors.
        """
        device = self.network.device
        pieces, mask = host.send(rows.pieces, device), host.send(rows.is_real, device).long()
        if self.stack is None:
            states = self._all_states(pieces, mask)
        else:
            states = self._until(max(layers), pieces, mask)
        given = np.flatnonzero(rows.word != NO_WORD)
        places = host.send(given, device)
        vectors = torch.stack([states[layer - 1].flatten(0, 1)[places] for layer in layers], 1)
        return host.send(rows.word.ravel()[given], device), vectors.float()

    def rows(self, text: Text, sides: np.ndarray) -> Iterator[Rows]:
        """Cut a text into batches that suit the device. `sides` is as for `Cutter.rows`."""
        if self.network.device.type == "cpu":
            return self.cutter.rows(text, sides, _CPU_PIECES, 1)
        return self.cutter.rows(text, sides, _DEVICE_PIECES, _DEVICE_MULTIPLE)

    def tunable(self, layer: int) -> dict[str, Tensor]:
        """Return the weights that a layer's vectors depend on, but for tables of embeddings."""
        tables = {x.weight for x in self.modules() if isinstance(x, nn.Embedding)}
        tables.add(self.network.get_input_embeddings().weight)
        weights = {
            name: weight.detach().requires_grad_()
            for name, weight in self.named_parameters()
            if weight not in tables and name in self.keys
        }
        rows = next(self.rows(number_sentences([["a", "b"]]), np.zeros(1, int)))
        with torch.enable_grad():
            _, vectors = torch.func.functional_call(self, weights, (rows, [layer]))
            found = torch.autograd.grad(vectors.sum(), list(weights.values()), allow_unused=True)
        return {
            name: weights[name] for name, x in zip(weights, found, strict=True) if x is not None
        }

    def change(self, changes: Mapping[str, np.ndarray]) -> None:
        """Add changes to the weights, by key.

        Raises KeyError or ValueError if they fit another encoder.
        """
        names = {key: name for name, key in self.keys.items()}
        for key, change in changes.items():
            weight = self.get_parameter(names[key])
            if weight.shape != change.shape:
                raise ValueError("a change has the wrong shape")
            weight.data = weight + host.send(change.astype(np.float32), weight.device)
        if self._rounds and changes:
            eight_bits.convert(self.network)

    def word_vectors(
        self, text: Text, sides: np.ndarray, layers: Sequence[int], threads: int
    ) -> Tensor:
        """Sum each word's pieces into (tokens, layers, width). A word with no pieces gets zeros.

        A batch takes one thread, so that their number changes no rounding.
        """

        def encode(rows: Rows) -> tuple[Tensor, Tensor]:
            with (
                torch.no_grad(),
                one_thread(),
                torch.autocast("cpu", enabled=False),
                eight_bits.in_eight_bits(self._rounds),
            ):
                return self(rows, layers)

        on_cpu = self.network.device.type == "cpu"
        parts = ordered_map(encode, self.rows(text, sides), threads if on_cpu else 1)
        shape = len(text.tokens), len(layers), self.width
        with one_thread():  # more would only wait for each other, on every word
            sums = torch.zeros(shape, dtype=torch.float32, device=self.network.device)
            for tokens, vectors in parts:
                sums.index_add_(0, tokens, vectors)
        return sums
