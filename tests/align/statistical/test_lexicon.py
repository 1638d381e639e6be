"""The lexicon against its formula, and its words."""

import numpy as np
from corpora import PAIRS, trained
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from itg_torch.align.statistical import slot_kernels
from itg_torch.align.statistical.vocabulary import _spellings, stem
from itg_torch.corpus.normalisation import normalise


def test_lexicon_follows_its_formula():
    training, batch = trained(PAIRS)
    lexicon, settings = training.model.lexicon, training.model.settings.lexicon
    counts, tokens = lexicon.counts.toarray(), batch.tokens_by_word_pair()
    words = [side.indices[token] for side, token in zip(batch.sides, tokens, strict=True)]
    for given_side in range(2):
        conditioning, other = lexicon.vocabularies[given_side], lexicon.vocabularies[1 - given_side]
        ratio = 1 + settings.spelling * (batch.similarity[batch.slots] / 255)
        for level in range(len(conditioning.levels)):
            e, f = (
                conditioning.units[words[given_side], level],
                other.units[words[1 - given_side], level],
            )
            total = conditioning.by_unit(lexicon.linked[given_side])[e]
            total *= 1 - settings.leave_out / conditioning.by_unit(conditioning.frequency)[e]
            count = counts[f, e] if given_side else counts[e, f]
            probability = other.by_unit(other.frequency)[f] / other.tokens
            ratio = (count / probability + settings.backoff * ratio) / (total + settings.backoff)
        assert_allclose(batch.ratios[batch.slots, given_side], ratio, rtol=1e-5)


def test_slots_number_each_word_pair_once():
    training, batch = trained(PAIRS)
    (slots,) = (shard.slots for shard in training.shards)
    source, target = (
        side.tokens[t] for side, t in zip(batch.sides, batch.tokens_by_word_pair(), strict=True)
    )
    assert (np.searchsorted(slots.starts, batch.slots, "right") - 1 == source).all()
    assert (slots.partners[batch.slots] == target).all()
    assert len(slots.partners) == len(set(zip(source, target, strict=True)))


def similarity(a, b):
    out = np.zeros(1, np.uint8)
    spellings = _spellings([a]), _spellings([b]), slot_kernels.SIMILARITIES
    slot_kernels.compare_spellings(np.arange(2), np.zeros(1, np.int32), *spellings, out)
    return out[0]


@given(st.text("abc", min_size=1, max_size=31), st.text("abc", min_size=1, max_size=31))
def test_similarity_comes_from_the_longest_common_subsequence(a, b):
    table = np.zeros((len(a) + 1, len(b) + 1), int)
    for i, j in np.ndindex(len(a), len(b)):
        table[i + 1, j + 1] = (
            table[i, j] + 1 if a[i] == b[j] else max(table[i, j + 1], table[i + 1, j])
        )
    rise = max(table[-1, -1] / max(len(a), len(b)) - 0.4, 0) / 0.6
    wanted = 255 if a == b else 255 * rise**3 * np.clip((table[-1, -1] - 2) / 3, 0, 1)
    assert abs(similarity(a, b) - wanted) <= 0.501


def test_words_are_matched_across_case_forms_and_scripts():
    assert normalise("STRAẞE") == normalise("straße") == "strasse"
    assert normalise("E\u0301te\u0301") == normalise("é\xadté") == "été"
    assert normalise("２０２４") == "2024"
    assert [stem("école", 3), stem("中华人民", 3), stem("中华人民", 5)] == ["eco", "中", "中华"]
    assert similarity("pablo", "пабло") == 255
