"""What a model keeps of its encoder. Torch and transformers are imported only to open it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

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


class Reading(NamedTuple):
    """The settings that say how an encoder reads text. `configs/default.toml` explains them."""

    eight_bits: bool = False
    skips_unknown: bool = False
    languages: Sequence[str] = ()


def open_encoder(
    name: str, device: str | None, reading: Reading, revision: str | None = None
) -> "Encoder":
    from itg_torch.align.encoder import loading, vectors

    loaded = loading.load(name, revision)
    try:
        return vectors.Encoder(loaded, reading, device is None).to(device or "cpu")
    except InputError:
        raise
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
    revision: str | None = None  # the hub's commit
    reading: Reading = field(default=Reading(), compare=False)  # stored among the settings

    def __getstate__(self) -> dict[str, Any]:
        """Leave the networks out of a pickle. They are opened again on first use."""
        return self.__dict__ | {"opened": {}}

    def encoder(self, device: str | None) -> "Encoder":
        """Open the encoder on a device, having checked that it is the one that was trained with."""
        if device not in self.opened:
            encoder = open_encoder(self.name, device, self.reading, self.revision)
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

    def moved(self, name: PathLike) -> "Record":
        """Return the record of the same encoder in another place."""
        name = lasting_name(name)
        return replace(self, name=name, revision=self.revision if name == self.name else None)

    def state(self) -> dict[str, Any]:
        names = [*_STORED, "revision"] if self.revision else _STORED
        return {name: getattr(self, name) for name in names} | archive.from_parts(tuned=self.tuned)

    @classmethod
    def restore(cls, state: Mapping[str, Any], reading: Reading) -> "Record":
        tuned = archive.part(state, "tuned")
        for change in tuned.values():
            archive.expect(change, np.float16, *change.shape, least=-6e4, most=6e4)
        state = {name: value for name, value in state.items() if not name.startswith("tuned.")}
        revision = state.pop("revision", None)
        if {name: type(value) for name, value in state.items()} != _STORED:
            raise ValueError("not an encoder's record")
        if not 0 < state["trust"] <= 1:
            raise ValueError("expected a trust from 0 to 1")
        if revision is not None and not (isinstance(revision, str) and revision.isalnum()):
            raise ValueError("expected a commit")
        return cls(**state, tuned=tuned, revision=revision, reading=reading)
