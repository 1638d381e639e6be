"""BLEU, chrF, NIST, WER and PER, as statistics that add up over sentences.

References are given as one list of sentences for each translator.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from rapidfuzz.distance import Levenshtein
from sacrebleu.metrics import BLEU, CHRF

from itg_torch.formats.text import split

References = Sequence[Sequence[str]]
Tokenize = Callable[[str], list[str]]
_NIST_ORDER = 5


class Metric(NamedTuple):
    name: str
    statistics: Callable[[Sequence[str]], Any]  # (sentences, k)
    from_totals: Callable[[np.ndarray], float]
    signature: str = ""

    def score(self, outputs: Sequence[str]) -> float:
        return self.from_totals(np.sum(self.statistics(outputs), 0))


def _from_sacrebleu(name: str, metric: Any) -> Metric:
    """Wrap a sacreBLEU metric, through the two private methods that its own significance tests
    use.
    """
    return Metric(
        name,
        lambda outputs: metric._extract_corpus_statistics(outputs, None),
        lambda totals: metric._compute_score_from_stats(totals.tolist()).score,
        str(metric.get_signature()),
    )


def bleu(references: References, tokenizer: str = "none") -> Metric:
    return _from_sacrebleu("BLEU", BLEU(tokenize=tokenizer, force=True, references=references))


def _ngrams(words: list[str]) -> Counter[tuple[str, ...]]:
    sizes = range(1, _NIST_ORDER + 1)
    return Counter(tuple(words[i : i + n]) for n in sizes for i in range(len(words) - n + 1))


def nist(references: References, tokenize: Tokenize = split) -> Metric:
    """Make the NIST metric (Doddington 2002), which weighs matches by their information in the
    references.
    """
    seen: Counter[tuple[str, ...]] = Counter()
    allowed, lengths = [], []
    for sentences in zip(*references, strict=True):
        most: Counter[tuple[str, ...]] = Counter()
        for words in map(tokenize, sentences):
            seen.update(_ngrams(words))
            seen[()] += len(words)
            most |= _ngrams(words)
        allowed.append(most)
        lengths.append(sum(len(tokenize(sentence)) for sentence in sentences) / len(sentences))

    def statistics(outputs: Sequence[str]) -> np.ndarray:
        rows = np.zeros((len(outputs), 2 * _NIST_ORDER + 1))
        rows[:, -1] = lengths
        for row, output, most in zip(rows, outputs, allowed, strict=True):
            for ngram, count in _ngrams(tokenize(output)).items():
                row[_NIST_ORDER + len(ngram) - 1] += count
                if ngram in most:
                    row[len(ngram) - 1] += min(count, most[ngram]) * math.log2(
                        seen[ngram[:-1]] / seen[ngram]
                    )
        return rows

    def from_totals(totals: np.ndarray) -> float:
        information, counts = totals[:_NIST_ORDER], totals[_NIST_ORDER:-1]
        if not counts[0] or not totals[-1]:
            return 0.0
        shortfall = math.log(min(counts[0] / totals[-1], 1)) / math.log(2 / 3)
        return float((information / np.maximum(counts, 1)).sum() * 0.5**shortfall**2)

    return Metric("NIST", statistics, from_totals)


def _unordered_distance(a: list[str], b: list[str]) -> int:
    return max(len(a), len(b)) - (Counter(a) & Counter(b)).total()


def _error_rate(
    name: str, distance: Callable[..., int], references: References, tokenize: Tokenize
) -> Metric:
    """Make a metric of errors against each sentence's nearest reference, in percent of that one's
    length.
    """
    wanted = [list(map(tokenize, sentences)) for sentences in zip(*references, strict=True)]

    def statistics(outputs: Sequence[str]) -> list[tuple[int, int]]:
        pairs = zip(map(tokenize, outputs), wanted, strict=True)
        return [
            min((distance(words, reference), len(reference)) for reference in several)
            for words, several in pairs
        ]

    return Metric(name, statistics, lambda totals: float(100 * totals[0] / max(totals[1], 1)))


def all_metrics(references: References, tokenizer: str = "none") -> list[Metric]:
    """Make every metric. `tokenizer` names one of sacreBLEU's, and serves all but chrF."""
    prepare = BLEU(tokenize=tokenizer).tokenizer

    def tokenize(sentence: str) -> list[str]:
        return split(prepare(sentence))

    return [
        bleu(references, tokenizer),
        _from_sacrebleu("chrF", CHRF(references=references)),
        nist(references, tokenize),
        _error_rate("WER", Levenshtein.distance, references, tokenize),
        _error_rate("PER", _unordered_distance, references, tokenize),
    ]


def paired_bootstrap(
    metric: Metric,
    outputs: Sequence[str],
    baseline: Sequence[str],
    samples: int = 1000,
    seed: int = 0,
) -> float:
    """Compute the two-sided p-value of the difference, from resampled test sets (Koehn 2004).

    sacreBLEU's own test knows only its metrics, and finds two equal outputs significantly apart.
    """
    one, other = (np.array(metric.statistics(text)) for text in (outputs, baseline))
    rng = np.random.default_rng(seed)
    size = len(outputs)

    def difference(times: np.ndarray) -> float:
        return metric.from_totals(times @ one) - metric.from_totals(times @ other)

    observed = difference(np.ones(size, np.int64))
    resampled = np.array(
        [
            difference(np.bincount(rng.integers(size, size=size), minlength=size))
            for _ in range(samples)
        ]
    )
    return float(((abs(resampled - resampled.mean()) >= abs(observed)).sum() + 1) / (samples + 1))
