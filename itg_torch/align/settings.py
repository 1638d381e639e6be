"""The shape of an aligner's settings. `configs/default.toml` has the values and their meanings."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from itg_torch.align.encoder.record import Reading
from itg_torch.chart.forest.guided_kernel import Search
from itg_torch.formats.configs import Fraction, Section, Weight

Iterations = Annotated[int, Field(ge=0, le=1000)]
Probability = Annotated[float, Field(ge=1e-6, le=0.999)]
Count = Annotated[float, Field(ge=1e-4, le=1e9)]


class LexiconSettings(Section):
    stems: Annotated[list[Annotated[int, Field(ge=1, le=30)]], Field(max_length=8)]
    backoff: Count
    spelling: Annotated[float, Field(ge=0, le=1e6)]
    leave_out: Annotated[float, Field(ge=0, le=0.99)]
    null_backoff: Count
    prune: Annotated[float, Field(ge=0, le=0.1)]
    given: Count


class Model1Settings(Section):
    iterations: Iterations
    agreement: bool
    null: Probability
    sample: Annotated[int, Field(ge=1)]


class HmmSettings(Section):
    iterations: Iterations
    classes: Annotated[int, Field(ge=1, le=10_000)]
    backoff: Count
    flatten: Probability
    threshold: Probability


class LargeSettings(Section):
    pairs: Annotated[int, Field(ge=1)] = 50_000
    fewer: Iterations = 1
    first: Annotated[float, Field(gt=0, le=1)] = 0.33
    negligible: Annotated[float, Field(ge=0, le=0.01)] = 1e-5


class SitgSettings(Section):
    iterations: Iterations
    exact_length: Annotated[int, Field(ge=0, le=60)]
    beam: Fraction
    floor: Probability
    diagonal: Fraction = 0.0  # as in models of format version 1


class GrammarSettings(Section):
    iterations: Iterations
    names: Annotated[
        list[Annotated[str, Field(pattern=r"^\S+$")]], Field(min_length=1, max_length=32)
    ]
    seed: Annotated[int, Field(ge=0, lt=2**32)]
    smoothing: Annotated[float, Field(ge=1e-9, le=1e9)]
    rare: Annotated[int, Field(ge=0)]
    beam: Fraction
    training_length: Annotated[int, Field(ge=1, le=60)]
    aligning_length: Annotated[int, Field(ge=1, le=60)]


class ItgSettings(Section):
    floor: Probability
    strips: Annotated[float, Field(ge=0.1, le=100)]
    cells_per_word: Annotated[int, Field(ge=1, le=100_000)]
    sharpness: Weight
    centre: Fraction
    agreement: Weight
    straight: Weight
    inverted: Weight

    def search(self) -> Search:
        return Search(self.floor, self.strips, self.cells_per_word, self.straight, self.inverted)


class AttachmentSettings(Section):
    threshold: Fraction
    bias: Weight
    posterior: Weight
    elsewhere: Weight
    distance: Weight
    commonness: Weight
    familiarity: Weight
    punctuation: Weight
    edge_between: Weight
    edge_beyond: Weight
    rival: Weight
    similarity: Weight = 0.0  # an encoder's


class ScorerSettings(Section):
    width: Annotated[int, Field(ge=4, le=256)]
    words: Annotated[int, Field(ge=1, le=10_000)]
    dropout: Annotated[float, Field(ge=0, le=0.9)]
    learning_rate: Probability
    held_out: Annotated[float, Field(gt=0, le=0.5)]
    steps: Annotated[int, Field(ge=1, le=10**7)]
    patience: Annotated[int, Field(ge=1, le=10**7)]
    use_itg: bool
    seed: Annotated[int, Field(ge=0, lt=2**32)]
    batch: Annotated[int, Field(ge=1, le=4096)] = 1
    corrects: bool = False  # as in models of format version 1
    doubt: Annotated[float, Field(ge=0, le=1e9)] = 0.0
    # For the shipped scorer, training sets this to how well the encoder knows the languages.
    knowledge: Fraction = 0.0

    @property
    def sees_layers(self) -> bool:
        """Whether it starts from the shipped weights, which read three layers of an encoder."""
        return self.knowledge > 0


def _none_or_two(languages: list[str]) -> list[str]:
    if len(languages) not in (0, 2):
        raise ValueError("give the source's code and the target's")
    return languages


class EncoderSettings(Section):
    sharpness: Annotated[float, Field(ge=0, le=20)]
    lexicon: Fraction
    sample: Annotated[int, Field(ge=1)]
    layer: Annotated[int, Field(ge=0)]
    attachment: AttachmentSettings
    # These defaults are as in models of format version 2.
    scorer: bool = False
    eight_bits: bool = False
    skips_unknown: bool = False
    languages: Annotated[list[str], AfterValidator(_none_or_two)] = Field(default_factory=list)

    def reading(self) -> Reading:
        return Reading(self.eight_bits, self.skips_unknown, tuple(self.languages))


class TuningSettings(Section):
    links: Literal["gold", "own", "none"]
    epochs: Annotated[int, Field(ge=1, le=1000)]
    batch: Annotated[int, Field(ge=1, le=4096)]
    learning_rate: Annotated[float, Field(ge=1e-9, le=1)]
    beam: Annotated[int, Field(ge=1, le=64)]
    phrases: Annotated[int, Field(ge=1, le=8)]
    longest: Annotated[int, Field(ge=1, le=300)]
    sample: Annotated[int, Field(ge=1, le=10**6)]
    sure: Fraction
    seed: Annotated[int, Field(ge=0, lt=2**32)]


class DescentSettings(Section):
    batches: Annotated[int, Field(ge=1, le=1024)]
    autocast: Literal["auto", "bfloat16", "off"]


class Settings(Section):
    model: Literal["ibm1", "hmm", "sitg", "itg", "scored", "supervised", "general", "litg", "blitg"]
    tokenize: bool
    lexicon: LexiconSettings
    ibm1: Model1Settings
    hmm: HmmSettings
    sitg: SitgSettings
    grammar: GrammarSettings
    itg: ItgSettings
    attachment: AttachmentSettings
    scorer: ScorerSettings
    # Models of format version 1 have none of these.
    encoder: EncoderSettings | None = None
    tuning: TuningSettings | None = None
    descent: DescentSettings | None = None
    large: LargeSettings = Field(default_factory=LargeSettings)
    finds_words: bool = False  # as in models of format version 2
