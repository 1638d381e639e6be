"""`--device`: the tensor paths of training, aligning and searching.

With no GPU, the device "cpu:0" runs them on CPU tensors. To count launches and waits they run again
on meta tensors. They stand in for fake CUDA ones, which a CPU build of torch cannot differentiate.
"""

from itertools import chain

import numpy as np
import pytest
from conftest import DEVICE
from corpora import PAIRS, SAMPLE, cipher
from launches import on_fake_device

from itg_torch import Aligner, Translator
from itg_torch.align import aligning
from itg_torch.align.statistical import hmm_kernel, model1_kernel
from itg_torch.align.training import Training
from itg_torch.chart.forest import guided_kernel
from itg_torch.chart.labelled import cpu
from itg_torch.corpus import numbering
from itg_torch.corpus.normalisation import folded
from itg_torch.corpus.tokens import token_pairs
from itg_torch.formats.configs import values_of
from itg_torch.runtime.run import Run
from itg_torch.translate.decode.word import tensor

TENSORS = f"{DEVICE}:0"
CONFIGS = ["default", "sitg", "sitg-5", "litg", "blitg"]
BRIEF = {
    "sitg": {"iterations": 1, "exact_length": 6},
    "grammar": {"iterations": 1, "training_length": 6, "aligning_length": 6},
}


def refuse(*_):
    raise AssertionError("this chart stayed on the CPU")


@pytest.mark.parametrize("config", CONFIGS)
def test_every_chart_moves_and_gives_the_same_links(config, monkeypatch):
    text, _ = cipher(40, longest=6, words=30)
    text.append(tuple(list(chain(*side)) for side in zip(*text[:5], strict=True)))
    assert len(text[-1][0]) > 12  # which goes to the guided chart
    settings = dict(values_of(config)) | BRIEF
    brackets = {"source_brackets": [[(0, 1)]] * len(text)} if config == "default" else {}
    wanted = Aligner.train(text, settings).align(text, **brackets)
    monkeypatch.setattr(cpu, "Batch", refuse)
    monkeypatch.setattr(guided_kernel, "parse_pairs", refuse)
    monkeypatch.setattr(hmm_kernel, "hmm", refuse)
    monkeypatch.setattr(model1_kernel, "model1", refuse)
    found = Aligner.train(text, settings, device=TENSORS).align(text, device=TENSORS, **brackets)
    for on_device, on_cpu in zip(found, wanted, strict=True):
        assert on_device.links == on_cpu.links
        np.testing.assert_allclose(on_device.posteriors, on_cpu.posteriors, atol=1e-3)


@pytest.mark.parametrize("config", CONFIGS)
def test_launches_and_waits_do_not_grow_with_the_batch(config):
    pairs = [("the red house .", "la casa roja ."), ("the dog eats .", "el perro come .")]
    model = Training(PAIRS, dict(values_of(config)) | BRIEF, False, Run()).model

    def counted(text):
        texts = folded(numbering.read(token_pairs(text, False)))
        (shard,) = aligning.shards_of(texts, model.lexicon)
        (batch,) = shard.batches(model.lexicon.ratios(shard))
        return on_fake_device(lambda device: model.decode(batch, device))

    few = counted(pairs)
    assert few == counted(16 * pairs)
    assert 0 < few.waits < 40 < few.launches


@pytest.mark.parametrize("order", [2, 3])
def test_the_word_decoder_waits_once_a_batch(order):
    system = Translator.build(PAIRS, config={"system": "word-itg", "table": {"order": order}})
    sentences = [system._system._pose(text.split()) for text in ("the red house", "a dog eats")]
    assert on_fake_device(lambda device: tensor.search(sentences, device)).waits == 1


def test_what_cannot_move_says_so_once(itg, tmp_path):
    def warnings(command, text=""):
        result = itg(f"{command} --device {TENSORS}", text)
        assert result.status == 0
        return [line for line in result.err.splitlines() if "runs on the CPU" in line]

    assert warnings(f"align -i {SAMPLE} --save {tmp_path}/model") == []
    (line,) = warnings(f"align -i {SAMPLE} --model {tmp_path}/model --search astar")
    assert "A*'s agenda" in line
    gold = " ".join(str(SAMPLE.parent / f"gold.{end}") for end in ("en", "es"))
    assert len(warnings(f"extract {gold} --links {SAMPLE.parent}/gold.links")) == 1
    for config, tensors in (("phrase", None), ("word-itg", "tensor")):
        itg(f"build -i {SAMPLE} --config {config} --save {tmp_path}/system")
        translate = f"translate --system {tmp_path}/system"
        assert len(warnings(translate, "dog\n" * 600)) == 1
        assert not tensors or warnings(f"{translate} --search {tensors}", "dog") == []
