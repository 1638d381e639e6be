"""The schemas of systems' settings. `configs/word-itg.toml` and `phrase.toml` have the values."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from itg_torch.formats.configs import Fraction, Section, Weight
from itg_torch.formats.reorderings import MAX_TAGS
from itg_torch.translate.decode.phrase.features import FEATURES, may_vary


class TableSettings(Section):
    order: Literal[2, 3]
    candidates: Annotated[int, Field(ge=1, le=10)]
    insertable: Annotated[int, Field(ge=0, le=20)]
    insertions_in_a_row: Annotated[int, Field(ge=0, le=2)]


class WordSystemWeights(Section):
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
    weights: WordSystemWeights
    search: SearchSettings
    tuning: TuningSettings


class PhraseModelSettings(Section):
    longest: Annotated[int, Field(ge=1, le=12)]
    targets: Annotated[int, Field(ge=1)]
    order: Annotated[int, Field(ge=1, le=20)]
    classes: Annotated[int, Field(ge=1, le=1000)]
    class_order: Annotated[int, Field(ge=0, le=20)]
    templates: bool
    phrases: Literal["links", "trees", "both"] = "links"  # as in systems of format version 1
    without: list[Literal["Rarity0", "Inversion0", "Orientation0"]] = Field(default_factory=list)


class BeamSettings(Section):
    method: Literal["beam", "dp"]
    reordering: Annotated[
        str, Field(pattern=r"^(monotone|ibm:[0-4]|limit:[0-9]{1,4}|free|itg|itg-coverage)$")
    ]
    table_limit: Annotated[int, Field(ge=1, le=10_000)]
    pops: Annotated[int, Field(ge=1, le=1_000_000)]
    stack: Annotated[int, Field(ge=1, le=1_000_000)]
    best: Annotated[int, Field(ge=1, le=10_000)]
    max_items: Annotated[int, Field(ge=10_000, le=200_000_000)]
    piece: Annotated[int, Field(ge=1, le=62)]
    density: Annotated[int, Field(ge=1, le=1000)]


class LatticeSettings(Section):
    level: Literal["none", "chunk", "pos"]
    longest: Annotated[int, Field(ge=1, le=MAX_TAGS)]
    min_count: Annotated[int, Field(ge=1)]
    min_probability: Fraction
    link_probability: Fraction
    order: Annotated[int, Field(ge=1, le=20)]
    phrases: Literal["original", "reordered", "both"]


class RiskSettings(TuningSettings):
    paths: Annotated[int, Field(ge=2, le=10_000)]
    pops: Annotated[int, Field(ge=1)]


class MosesSettings(Section):
    """What a `moses.ini` asks for, besides its weights and its search."""

    names: dict[str, str]  # of its features, by ours
    lattices: bool  # whether its input is PLF
    shows_path: bool
    early_distortion: bool
    most_nodes: Annotated[int, Field(ge=1)] | None = None  # that a phrase may jump in a lattice


class PhraseSystemSettings(Section):
    system: Literal["phrase"]
    model: PhraseModelSettings
    lattice: LatticeSettings
    search: BeamSettings
    tuning: RiskSettings
    weights: dict[str, list[Annotated[float, Field(ge=-1e6, le=1e6)]]]
    moses: MosesSettings | None = None

    @model_validator(mode="after")
    def _known(self) -> Self:
        for name, values in self.weights.items():
            if FEATURES.get(name) != len(values) and not (self.moses and may_vary(name)):
                raise ValueError(f"weights has no feature {name!r} of {len(values)} values")
        return self

    @model_validator(mode="after")
    def _trees_fit(self) -> Self:
        is_reordered = self.lattice.level != "none" and self.lattice.phrases != "original"
        if is_reordered and self.model.phrases != "links":
            raise ValueError(
                "phrases from trees keep the source's order, so set lattice.phrases to 'original'"
            )
        return self
