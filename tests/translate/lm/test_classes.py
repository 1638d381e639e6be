"""Word classes."""

import random

from itg_torch.corpus.text import number_sentences
from itg_torch.translate.lm.classes import induce


def test_word_classes_follow_the_grammar():
    rng = random.Random(0)
    text = number_sentences([f"{kind}{rng.randrange(5)}" for kind in "abc"] for _ in range(200))
    classes = induce(text.tokens, text.offsets, len(text.words), 3)
    assert (
        len({(word[0], kind) for word, kind in zip(text.words, classes, strict=True)})
        == len(set(classes))
        == 3
    )
