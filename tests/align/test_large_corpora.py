"""Corpora in parts, on disk and sampled give what small ones in memory do."""

import resource
import shutil
import tempfile
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest
from corpora import PAIRS, SAMPLE, cipher

from itg_torch import Aligner, InputError
from itg_torch.align import aligning
from itg_torch.align.statistical import em, shards
from itg_torch.align.training import Training
from itg_torch.corpus import numbering
from itg_torch.runtime import scratch
from itg_torch.runtime.run import Run

TEXT = [("", "x"), *PAIRS[:50], *[("", "")] * 40, ("w " * 1001, "w"), *PAIRS[50:], ("a", "")]


def lines(training):
    return list(map(str, training.alignments()))


@pytest.fixture
def on_disk(monkeypatch):
    monkeypatch.setattr(numbering, "PART_PAIRS", 17)
    monkeypatch.setattr(scratch, "IN_MEMORY", 1000)


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize("threads", [1, 3])
def test_parts_on_disk_give_the_same_links(request, threads):
    wanted = lines(Training(TEXT, None, False, Run()))
    request.getfixturevalue("on_disk")
    training = Training(TEXT, None, False, Run(threads))
    assert len(training.corpus) > 5
    assert lines(training) == wanted
    assert list(map(str, Aligner(training.model).stream(TEXT, threads=threads))) == wanted


@pytest.mark.parametrize("config", ["default", "ibm1", "hmm", "sitg"])
def test_links_alone_are_those_of_the_whole_result(config):
    training = Training([*TEXT, ("el " * 120, "the " * 110)], config, False, Run())
    assert list(training.alignments(finish=aligning.pharaoh)) == lines(training)


def test_shards_are_kept_if_the_disk_has_room_and_else_made_again(on_disk, monkeypatch):
    number, made = shards.Slots.of, []
    monkeypatch.setattr(shards.Slots, "of", lambda sides: made.append(1) or number(sides))

    def train():
        made.clear()
        return Aligner.train(PAIRS).dictionary(), len(made)

    wanted, count = train()
    assert count == -(-len(PAIRS) // 17)
    with files_of_at_most(9_000):  # the text fits, and the shards do not
        found, again = train()
    assert (found, again > 5 * count) == (wanted, True)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=0))
    assert train() == (wanted, 7 * count)


@pytest.mark.parametrize("room", [500, 5000])
def test_a_write_that_fails_leaves_what_was_kept(on_disk, room):
    space, numbers = scratch.Scratch(), np.arange(100)
    kept = space.keep(numbers)
    with files_of_at_most(room):
        with pytest.raises(InputError, match="or set TMPDIR"):
            space.keep(np.ones(1000))
        assert space.fetch(kept).tolist() == numbers.tolist()


def test_no_room_for_the_text_is_one_message(on_disk, monkeypatch, tmp_path):
    with pytest.raises(InputError, match="or set TMPDIR"), files_of_at_most(2000):
        Aligner.train(PAIRS)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with pytest.raises(InputError, match="missing, or set TMPDIR"):
        Aligner.train(PAIRS)


def test_a_failed_allocation_is_one_message_and_leaves_the_checkpoint(itg, tmp_path, monkeypatch):
    e_step = em.expected_counts
    command = f"train -i {SAMPLE} --save {tmp_path}/model"
    with monkeypatch.context() as patch:
        huge = lambda: np.empty(1 << 60, "u1")  # noqa: E731
        patch.setattr(em, "expected_counts", lambda *x: huge() if "HMM" in x[3] else e_step(*x))
        status, _, message = itg(f"{command} -q")
    assert (status, message.count("\n")) == (1, 1)
    assert "out of memory" in message
    assert "--threads" in message
    assert "Model 1" not in itg(command).err


@pytest.mark.parametrize(
    ("config", "sizes"),
    [
        ({"large": {"pairs": 401}}, [400] * 7),
        ({"large": {"pairs": 400, "first": 0.25}}, [100] + [400] * 5),
        ({"large": {"pairs": 400, "fewer": 0, "first": 0.5}}, [200] + [400] * 6),
        ({"large": {"pairs": 400, "fewer": 9}}, [400] * 5),
        ({"large": {"pairs": 1, "first": 0.5}, "ibm1": {"sample": 200}}, [100, 200] + [400] * 4),
        ({"ibm1": {"sample": 200}}, [200] * 3 + [400] * 4),
        ({"model": "ibm1", "large": {"pairs": 1}, "ibm1": {"sample": 50}}, [400] * 3),
    ],
)
def test_early_iterations_see_a_sample(on_disk, config, sizes):
    text, gold = cipher(400)
    seen = {}
    aligner = Aligner.train(text, config, progress=lambda name, _, all_: seen.update({name: all_}))
    assert list(seen.values()) == pytest.approx(sizes, abs=3)
    assert [result.links for result in aligner.align(text[:20])] == gold[:20]
