"""The shape of a word-based system's settings. `configs/word-itg.toml` has the values."""

from typing import Annotated, Literal

from pydantic import Field

from itg_torch.models.settings import Fraction, Section, Weight


class TableSettings(Section):
    order: Literal[2, 3]
    candidates: Annotated[int, Field(ge=1, le=10)]
    insertable: Annotated[int, Field(ge=0, le=20)]
    insertions_in_a_row: Annotated[int, Field(ge=0, le=2)]


class Weights(Section):
    direct: Weight
    channel: Weight
    word: Weight
    deletion: Weight
    insertion: Weight
    rules: Annotated[float, Field(ge=0, le=100)]


class SearchSettings(Section):
    method: Literal["astar", "cyk", "tensor"]
    heuristic: Literal["uniform", "paper", "dual"]
    hooks: bool
    beam: Fraction
    max_items: Annotated[int, Field(ge=10_000, le=200_000_000)]
    piece: Annotated[int, Field(ge=1, le=40)]


class TuningSettings(Section):
    sentences: Annotated[int, Field(ge=0)]
    rounds: Annotated[int, Field(ge=0, le=20)]


class WordSystemSettings(Section):
    system: Literal["word-itg"]
    table: TableSettings
    weights: Weights
    search: SearchSettings
    tuning: TuningSettings
