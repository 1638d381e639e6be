"""Training that is killed or interrupted goes on from its checkpoints."""

import itertools
import os
import signal
import subprocess

import pytest
from conftest import ITG_COMMAND
from corpora import PAIRS, SAMPLE

from itg_torch import Aligner
from itg_torch.align.statistical import em
from itg_torch.corpus import numbering
from itg_torch.runtime import packing

SHORT = [pair for pair in PAIRS if pair[0].count(" ") < 6]


@pytest.mark.parametrize("config", ["default", "sitg-5", "blitg"])
def test_training_resumes_to_the_same_model_from_every_iteration(config, tmp_path, monkeypatch):
    Aligner.train(SHORT, config).save(tmp_path / "whole")
    e_step, done = em.expected_counts, []

    def one_at_a_time(*arguments):
        if len(done) > attempt:
            raise KeyboardInterrupt
        done.append(arguments[3])
        return e_step(*arguments)

    monkeypatch.setattr(em, "expected_counts", one_at_a_time)
    for attempt in itertools.count():  # noqa: B007
        try:
            Aligner.train(SHORT, config, steps=tmp_path / "steps").save(tmp_path / "resumed")
            break
        except KeyboardInterrupt:
            pass
    assert len(done) == len(set(done)) > 5
    assert (tmp_path / "resumed").read_bytes() == (tmp_path / "whole").read_bytes()


@pytest.mark.parametrize(
    ("brackets", "digest"),
    [(None, "b4366bfe3a7b71862103ad53"), ([[], [], [(0, 2)], []], "0570425a618e3bf8b023a9da")],
)
def test_checkpoints_of_format_version_1_are_recognised(brackets, digest, tmp_path, monkeypatch):
    """These digests were read from such checkpoints. The package's version is no part of them."""
    monkeypatch.setattr(numbering, "PART_PAIRS", 1)
    text = [
        ("The house", "la casa"),
        ("", "x"),
        ("a House .", "una casa ."),
        ("the dog", "el perro"),
    ]
    for config, is_same in (None, True), ({"large": {"pairs": 1}}, False):
        Aligner.train(text, config, source_brackets=brackets, steps=tmp_path)
        with packing.reading(tmp_path / "em.step", "step") as contents:
            assert contents["digest"].startswith(digest) == is_same


def test_a_checkpoint_of_other_text_or_a_damaged_one_is_not_used(tmp_path):
    swapped = [(PAIRS[0][0], PAIRS[1][1]), (PAIRS[1][0], PAIRS[0][1]), *PAIRS[2:]]
    wanted = Aligner.train(PAIRS).dictionary()
    Aligner.train(swapped, steps=tmp_path)
    assert Aligner.train(PAIRS, steps=tmp_path).dictionary() == wanted
    (tmp_path / "em.step").write_bytes((tmp_path / "em.step").read_bytes()[:-9])
    assert Aligner.train(PAIRS, steps=tmp_path).dictionary() == wanted


@pytest.mark.parametrize("how", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_command_goes_on(itg, tmp_path, monkeypatch, how):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "long.toml").write_text("[hmm]\niterations = 150")
    command = f"train -i {SAMPLE} --config long.toml --save"
    itg(f"{command} whole")
    with subprocess.Popen(
        [*ITG_COMMAND, *command.split(), "model"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # `&` ignores it
    ) as job:
        next(line for line in job.stderr if line.startswith(b"HMM, iteration 3 "))
        job.send_signal(how)
        assert b"Traceback" not in job.stderr.read()
    assert job.returncode == (130 if how == signal.SIGINT else -9)
    assert "Model 1" not in itg(f"{command} model").err
    assert (tmp_path / "model").read_bytes() == (tmp_path / "whole").read_bytes()
    assert sorted(os.listdir()) == ["long.toml", "model", "whole"]
