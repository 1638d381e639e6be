"""Configs: TOML files that say where they differ from `default.toml`."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from itg_torch.formats.text import read_lines
from itg_torch.runtime.errors import InputError, quote
from itg_torch.runtime.files import PathLike

Config = PathLike | Mapping[str, Any] | None
Fraction = Annotated[float, Field(ge=0, le=1)]
Weight = Annotated[float, Field(ge=-100, le=100)]


class Section(BaseModel):
    """A table of a config, which admits no other keys or types."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, defer_build=True)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """Give a pickle the defaults of the settings that are newer than it."""
        defaults = {
            name: field.get_default(call_default_factory=True)
            for name, field in type(self).model_fields.items()
            if not field.is_required()
        }
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})


Shape = TypeVar("Shape", bound=Section)

_PACKAGE = Path(__file__).parents[1]
# A wheel holds the configs inside the package, and a checkout beside it.
SHIPPED = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


def _locate(config: PathLike) -> Path:
    """Find a config: a file, or a shipped one named as `hmm`, `hmm.toml` or `configs/hmm.toml`."""
    path = Path(config)
    if path.exists() and not path.is_dir():
        return path
    names = sorted(shipped.stem for shipped in SHIPPED.glob("*.toml"))
    name = path.name.removesuffix(".toml")
    if name in names and str(path.parent) in (".", "configs"):
        return SHIPPED / f"{name}.toml"
    raise InputError(f"there is no config {path}. Give a TOML file or one of: {', '.join(names)}.")


def _read(config: PathLike) -> dict[str, Any]:
    try:
        return tomllib.loads("\n".join(read_lines(_locate(config))))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{os.fspath(config)} is not valid TOML: {error}. Correct it.") from None


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(base.get(key), Mapping)
        merged[key] = _merged(base[key], value) if nested else value
    return merged


def values_of(config: Config) -> Mapping[str, Any]:
    return {} if config is None else config if isinstance(config, Mapping) else _read(config)


def load(shape: type[Shape], defaults: str, config: Config, **changes: Any) -> Shape:
    """Merge the shipped defaults, a config and single changes, and check the result against its
    shape.
    """
    values = _merged(_merged(_read(SHIPPED / f"{defaults}.toml"), values_of(config)), changes)
    try:
        return shape.model_validate(values)
    except ValidationError as error:
        first = error.errors()[0]
        where = "config" if config is None or isinstance(config, Mapping) else os.fspath(config)
        cause = "there is no such setting" if first["type"] == "extra_forbidden" else first["msg"]
        if first["loc"]:
            where += f": {quote('.'.join(map(str, first['loc'])))}"
        raise InputError(f"{where}: {cause}. configs/{defaults}.toml lists the settings.") from None
