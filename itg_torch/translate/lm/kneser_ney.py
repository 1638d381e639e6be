"""Interpolated modified Kneser-Ney smoothing (Chen and Goodman 1998), as KenLM estimates it."""

import logging

import numpy as np

from itg_torch.corpus.text import Text
from itg_torch.formats.arpa import END, MAX_ORDER, START, UNKNOWN, Ngrams
from itg_torch.runtime.errors import InputError

_FALLBACK = (0.5, 1.0, 1.5)
_START, _END = 1, 2


def _discounts(counts: np.ndarray, order: int) -> np.ndarray:
    """Estimate the discounts for counts of 0, 1, 2, and 3 or more."""
    seen = np.bincount(np.minimum(counts, 5), minlength=6)[1:5]
    k = np.arange(1, 4)
    if seen[:3].all():
        discounts = k - (k + 1) * seen[0] / (seen[0] + 2 * seen[1]) * seen[1:] / seen[:3]
        if (discounts > 0).all():
            return np.append(0, discounts)
    logging.getLogger(__name__).info(
        f"The text gives no discounts for {order}-grams, so they are {_FALLBACK}."
    )
    return np.append(0, _FALLBACK)


def _marked(text: Text) -> tuple[list[str], np.ndarray]:
    """Return the words, markers first, and the tokens with markers round each sentence.

    A marker that the text itself holds counts as the unknown word.
    """
    markers = [UNKNOWN, START, END]
    numbers = np.zeros(len(text.words), np.int64)
    plain = [index for index, word in enumerate(text.words) if word not in (*markers, "<UNK>")]
    numbers[plain] = len(markers) + np.arange(len(plain))
    places = np.stack([text.offsets[:-1], text.offsets[1:]], 1).ravel()
    tokens = np.insert(numbers[text.tokens], places, np.tile([_START, _END], len(text.lengths)))
    return markers + [text.words[index] for index in plain], tokens


def estimate(text: Text, order: int) -> Ngrams:
    if not 1 <= order <= MAX_ORDER:
        raise InputError(f"the order is {order}, but must be from 1 to {MAX_ORDER}.")
    if not len(text.tokens):
        raise InputError("the text has no words. Give one tokenised sentence a line.")
    words, tokens = _marked(text)
    size = len(words)
    # For each order, by n-gram: its prefix and suffix in the order below, last word and count.
    prefix, suffix, word = [np.zeros(size, np.int64)], [np.zeros(size, np.int64)], [np.arange(size)]
    counts = [np.bincount(tokens, minlength=size)]
    opens = np.arange(size) == _START
    ending_here = tokens
    for _ in range(1, order):
        at = np.flatnonzero((ending_here[:-1] >= 0) & (tokens[1:] != _START)) + 1
        keys, first, number, count = np.unique(
            ending_here[at - 1] * size + tokens[at], True, True, True
        )
        prefix.append(keys // size)
        word.append(keys % size)
        suffix.append(ending_here[at[first]])
        # Lower orders count the distinct words before an n-gram, unless it starts a sentence.
        counts[-1] = np.where(opens, counts[-1], np.bincount(suffix[-1], minlength=len(opens)))
        counts.append(count)
        opens = opens[prefix[-1]]
        ending_here = np.full(len(tokens), -1)
        ending_here[at] = number
    counts[0][_START] = 0

    probability, backoff = [np.array([1 / (size - 1)])], []
    for n, count in enumerate(counts):
        discount = _discounts(count, n + 1)[np.minimum(count, 3)]
        contexts = len(probability[-1])
        total = np.bincount(prefix[n], count, contexts)
        discounted = np.bincount(prefix[n], discount, contexts)
        spare = np.where(total > 0, discounted, 1) / np.maximum(total, 1)
        lower = probability[-1][suffix[n]]
        probability.append((count - discount) / total[prefix[n]] + spare[prefix[n]] * lower)
        backoff.append(spare)
    probability[1][_START] = 1
    ends = np.cumsum(list(map(len, probability)))
    starts = [0, *ends[:-2]]
    return Ngrams(
        words,
        ends,
        np.concatenate(
            [[0], *(prefixes + start for prefixes, start in zip(prefix, starts, strict=True))]
        ),
        np.concatenate([[0], *word]),
        np.log10(np.concatenate(probability)).astype(np.float32),
        np.log10(np.concatenate([*backoff, np.ones(len(probability[-1]))])).astype(np.float32),
    )
