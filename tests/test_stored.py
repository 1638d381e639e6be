"""Files that a release wrote must open, and give the same results, in every later one.

Never write those in `stored` again. For a new format version, add a folder beside `1`.
"""

import gzip
import io
import json
import pickle

import pytest
import torch
from conftest import ROOT
from torch.testing import assert_close

from itg_torch import ITG
from itg_torch.runtime import packing

STORED = ROOT / "tests" / "stored"
OBJECTS = ROOT / "tests" / "stored_objects"  # what pickle and torch.export wrote under version 2
CASES = [
    (folder, *case)
    for folder in sorted(STORED.iterdir())
    for case in json.loads((folder / "results.json").read_text())
]


@pytest.mark.parametrize(("folder", "command", "text", "wanted"), CASES, ids=[c[1] for c in CASES])
def test_stored_files_give_their_results(itg, monkeypatch, folder, command, text, wanted):
    monkeypatch.chdir(folder)
    assert itg(command, text).out == wanted


def test_the_current_version_has_stored_files():
    assert (STORED / str(packing.FORMAT_VERSION)).is_dir()


def stored_bytes(name):
    return gzip.decompress((OBJECTS / f"{name}.gz").read_bytes())


def test_a_stored_graph_gives_its_results_and_gradients():
    """Its last two results have a beam, whose choice of cells is free to improve."""
    import itg_torch.nn  # noqa: F401 (defines the operators)

    wanted = torch.load(OBJECTS / "results.pt")
    x = wanted["x"].requires_grad_()
    found = torch.export.load(io.BytesIO(stored_bytes("graph.pt2"))).module()(x)
    assert_close(found[:5], wanted["graph"][:5])
    assert_close(found[5:], wanted["graph"][5:], rtol=0.3, atol=0)
    assert_close(torch.autograd.grad(found[:5].sum(), x)[0], wanted["gradient"])


def test_pickled_layers_give_their_results():
    wanted = torch.load(OBJECTS / "results.pt")
    attention, reordering, loss = torch.load(OBJECTS / "layers.pt", weights_only=False)
    x, spans = wanted["x"], wanted["x"][:, :, :4]
    found = [attention(x, x, x)[0], reordering(spans, -spans), loss(ITG(x), x > 1)]
    assert_close(found, wanted["layers"])


def test_pickled_aligners_and_alignments_give_their_results():
    pairs, by_config = pickle.loads(stored_bytes("aligners.pickle"))
    for aligner, results, wanted in by_config.values():
        for found in (results, aligner.align(pairs)):
            assert [(result.links, str(result.tree)) for result in found] == wanted
