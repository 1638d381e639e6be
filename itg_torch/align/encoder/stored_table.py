"""A table of embeddings that stays in its file, of which a text uses few rows.

Transformers maps the file into memory, so a weight takes none until it is read. But the system then
brings in far more than the row that was asked for. So rows are read here without the mapping.
"""

import hashlib
import json
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

_LEAST_BYTES = 1 << 24  # a smaller table may as well be in memory
_CHUNK = 1 << 22  # bytes


class StoredTable(nn.Embedding):
    """On the CPU, reads rows from a safetensors file. Its `weight` serves any other device."""

    def __init__(self, table: nn.Embedding, path: Path, start: int) -> None:
        rows, width = table.weight.shape
        super().__init__(rows, width, table.padding_idx, device="meta")
        self.weight = table.weight
        self._path, self._start = path, start
        self._stamp = self._stamp_now()

    def _stamp_now(self) -> tuple[int, ...] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns

    def forward(self, input: Tensor) -> Tensor:
        if not self.weight.is_cpu or self._stamp_now() != self._stamp:  # the file has been replaced
            return super().forward(input)
        pieces, places = input.unique(return_inverse=True)
        rows = np.empty((len(pieces), self.embedding_dim), np.float32)
        with self._path.open("rb", buffering=0) as file:
            for piece, row in zip(pieces.tolist(), rows, strict=True):
                file.seek(self._start + piece * row.nbytes)
                file.readinto(row.data)
        return torch.from_numpy(rows)[places]

    def digest(self) -> str:
        """Hash the weight, a part at a time."""
        digest, size = hashlib.sha256(), self.weight.nbytes
        with self._path.open("rb") as file:
            file.seek(self._start)
            for done in range(0, size, _CHUNK):
                digest.update(file.read(min(_CHUNK, size - done)))
        return digest.hexdigest()


def _starts(path: Path, shape: list[int]) -> list[int]:
    """List where in a safetensors file the float32 tensors of one shape start."""
    with path.open("rb") as file:
        size = int.from_bytes(file.read(8), "little")
        header = json.loads(file.read(size))
    return [
        8 + size + entry["data_offsets"][0]
        for entry in header.values()
        if entry.get("shape") == shape and entry.get("dtype") == "F32"
    ]


def left_in_file(table: nn.Module, path: Path) -> StoredTable | None:
    """Find a large, plain table in the file that it was loaded from, or return None."""
    if type(table) is not nn.Embedding or table.weight.nbytes < _LEAST_BYTES or not path.is_file():
        return None
    tried = torch.tensor(
        [0, table.padding_idx or 0, table.num_embeddings // 2, table.num_embeddings - 1]
    )
    found = (StoredTable(table, path, start) for start in _starts(path, list(table.weight.shape)))
    return next((stored for stored in found if stored(tried).equal(table(tried))), None)
