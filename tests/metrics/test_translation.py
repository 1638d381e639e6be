"""Scores of translations."""

import json
import math

import pytest
import sacrebleu
from corpora import PAIRS

from itg_torch.metrics.translation import all_metrics, bleu, nist, paired_bootstrap
from itg_torch.translate.decode.phrase.risk import bleu_statistics


def test_bleu_statistics_are_sacrebleus():
    outputs, reference = ["a b a b c", "", "c", "b c d a b c d"], "a b c d a"
    wanted = bleu([[reference] * 4]).statistics(outputs)
    assert bleu_statistics([line.split() for line in outputs], reference.split()).tolist() == wanted


OUTPUTS = ["a b c d e", "x y z"]
REFERENCES = [["a b d c e f", "x y z"], ["a b c d g h i", "q"]]


def test_metrics_of_a_worked_example():
    scores = {metric.name: metric.score(OUTPUTS) for metric in all_metrics(REFERENCES)}
    assert scores["BLEU"] == sacrebleu.corpus_bleu(OUTPUTS, REFERENCES, tokenize="none").score
    assert scores["chrF"] == sacrebleu.corpus_chrf(OUTPUTS, REFERENCES).score
    assert (scores["WER"], scores["PER"]) == (100 * 3 / 9, 100 * 1 / 9)
    # a says 1 bit, b 2 bits, and b after a 1 bit; two thirds of the length halves the score
    assert nist([["a b a c"]]).score(["a b x y"]) == pytest.approx(3 / 4 + 1 / 3)
    assert nist([["a b c"]]).score(["a b"]) == pytest.approx(math.log2(3) / 2)


def test_bootstrap_tells_a_real_difference_from_none():
    wanted = [target for _, target in PAIRS]
    spoilt = [
        [f"{line} x" if n % 2 == side else line for n, line in enumerate(wanted)]
        for side in range(2)
    ]
    for metric in all_metrics([wanted]):
        assert paired_bootstrap(metric, wanted, spoilt[0], 200) < 0.01
        assert paired_bootstrap(metric, *spoilt, 200) > 0.2
        assert paired_bootstrap(metric, wanted, wanted, 20) == 1


def test_evaluate_translations(itg, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, lines in zip(("out", "one", "two"), [OUTPUTS, *REFERENCES], strict=True):
        (tmp_path / name).write_text("\n".join(lines))
    record = json.loads(
        itg("evaluate out --reference one --reference two --baseline one --json").out
    )
    assert (record["wer"], record["wer_baseline"], "nrefs:2" in record["bleu_signature"]) == (
        33.3333,
        0,
        True,
    )
    assert "has 1 line and one has 2" in itg("evaluate - --reference one", "a\n").err
