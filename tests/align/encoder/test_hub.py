"""Encoders by their names on the hub."""

import os
import subprocess

import huggingface_hub
import pytest
from conftest import ITG_COMMAND, ROOT
from encoders import write_encoder
from huggingface_hub.errors import GatedRepoError

from itg_torch import Aligner, InputError
from itg_torch.formats.links import as_links, read_links
from itg_torch.metrics.alignment import score_links

SMALL = "sentence-transformers/paraphrase-multilingual-MiniLM-L12-v2"
WORDS = [("red", "roja"), ("house", "casa")]


def test_a_saved_model_keeps_to_its_encoders_commit(tmp_path, monkeypatch):
    """The hub's cache is laid out here by hand, and the tests are offline."""
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    home, pairs = tmp_path / "models--some--name", [("red house", "casa roja")]
    (home / "refs").mkdir(parents=True)

    def publish(seed):
        write_encoder(home / "snapshots" / (str(seed) * 40), WORDS, seed=seed)
        (home / "refs" / "main").write_text(str(seed) * 40)

    publish(1)
    first = Aligner.pretrained("some/name")
    first.save(tmp_path / "model")
    publish(2)
    assert Aligner.load(tmp_path / "model").align(pairs) == first.align(pairs)
    assert Aligner.pretrained("some/name").align(pairs) != first.align(pairs)


def test_a_gated_model_is_called_so(monkeypatch):
    def refuse(*_, **__):
        raise GatedRepoError.__new__(GatedRepoError)

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", refuse)
    with pytest.raises(InputError, match=r"is gated.*HF_TOKEN"):
        Aligner.pretrained("some/name")


def test_a_real_encoder_aligns_the_examples_with_no_corpus():
    files = [ROOT / "examples" / f"gold.{kind}" for kind in ("en", "es", "links")]
    done = subprocess.run(
        [*ITG_COMMAND, "align", *files[:2], "--encoder", SMALL, "--pretrained"],
        env={name: value for name, value in os.environ.items() if name != "HF_HUB_OFFLINE"},
        capture_output=True,
        text=True,
    )
    if "the Hugging Face hub did not give it" in done.stderr:
        pytest.skip("the hub cannot be reached")
    assert done.returncode == 0, done.stderr
    found = [as_links(line, 99, 99, "").sure for line in done.stdout.splitlines()]
    assert score_links(found, read_links(files[2])).aer < 0.1
