"""What a model keeps of its encoder. Torch and transformers are imported only to open it."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from itg_torch.runtime import archive
from itg_torch.runtime.errors import InputError, describe
from itg_torch.runtime.files import PathLike

if TYPE_CHECKING:
    from itg_torch.align.encoder.vectors import Encoder

_STORED = {"name": str, "fingerprint": str, "layer": int, "trust": float}


def lasting_name(name: PathLike) -> str:
    """Return a name that still finds the encoder from another working directory."""
    return str(Path(name).resolve()) if Path(name).is_dir() else os.fspath(name)


def open_encoder(name: str, device: str | None) -> "Encoder":
    from itg_torch.align.encoder import loading, vectors

    loaded = loading.load(name)
    try:
        return vectors.Encoder(loaded).to(device or "cpu")
    except (TypeError, ValueError, AttributeError, LookupError) as error:
        raise InputError(
            f"{name!r} gives no vectors for text ({describe(error)[:100]}). Give a text encoder."
        ) from None


@dataclass(frozen=True)
class Record:
    """What identifies a model's encoder, and how the model uses it."""

    name: str  # a folder, or a name on the hub
    fingerprint: str
    layer: int
    trust: float
    tuned: Mapping[str, np.ndarray] = field(default_factory=dict, compare=False, repr=False)
    opened: dict[str | None, "Encoder"] = field(
        default_factory=dict, compare=False, repr=False
    )  # by device

    def __getstate__(self) -> dict[str, Any]:
        """Leave the networks out of a pickle. They are opened again on first use."""
        return self.__dict__ | {"opened": {}}

    def encoder(self, device: str | None) -> "Encoder":
        """Open the encoder on a device, having checked that it is the one that was trained with."""
        if device not in self.opened:
            encoder = open_encoder(self.name, device)
            if encoder.fingerprint != self.fingerprint:
                raise InputError(
                    f"the encoder {self.name!r} has other weights or words than the one that this"
                    " model was trained with. Give that one with --encoder, or train again."
                )
            try:
                if not 1 <= self.layer <= encoder.depth:
                    raise ValueError("there is no such layer")
                encoder.change(self.tuned)
            except (KeyError, ValueError):
                raise InputError("the model does not fit its encoder. Train it again.") from None
            self.opened[device] = encoder
        return self.opened[device]

    def state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STORED} | archive.from_parts(
            tuned=self.tuned
        )

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> "Record":
        tuned = archive.part(state, "tuned")
        for change in tuned.values():
            archive.expect(change, np.float16, *change.shape, least=-6e4, most=6e4)
        state = {name: value for name, value in state.items() if not name.startswith("tuned.")}
        if {name: type(value) for name, value in state.items()} != _STORED:
            raise ValueError("not an encoder's record")
        if not 0 < state["trust"] <= 1:
            raise ValueError("expected a trust from 0 to 1")
        return cls(**state, tuned=tuned)
