"""Full disks, closed pipes and other failures of the system."""

import os
import resource
import subprocess

import pytest
from conftest import ITG_COMMAND
from corpora import SAMPLE

from itg_torch import InputError
from itg_torch.align import aligning
from itg_torch.runtime.files import write_atomically


@pytest.mark.parametrize("command", ["train --save", "align --format jsonl -o"])
def test_a_full_disk_leaves_the_old_file(model, command):
    before = model.read_bytes()
    done = subprocess.run(
        [*ITG_COMMAND, *command.split(), model, "-i", SAMPLE, "-q"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000)),
        capture_output=True,
        text=True,
    )
    assert (done.returncode, done.stderr.count("\n"), "cannot write" in done.stderr) == (2, 1, True)
    assert model.read_bytes() == before
    assert [path for path in model.parent.rglob("*") if path.is_file()] == [model]


def test_a_full_or_closed_output(model):
    command = [*ITG_COMMAND, "align", "-i", SAMPLE, "--model", model, "-q"]
    with open("/dev/full", "wb") as full:
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert (done.returncode, done.stderr.count("\n"), "space" in done.stderr) == (1, 1, True)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as job:
        job.stdout.close()
        assert job.stderr.read() == b""


def test_a_failed_write_leaves_the_old_file(file, tmp_path, monkeypatch):
    path = file("old")

    def fill_the_disk(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_the_disk)
    with pytest.raises(InputError, match="No space left"), write_atomically(path) as out:
        out.write(b"new")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("file", "old")]


@pytest.mark.parametrize("output", ["-", "links"])
def test_a_failure_elsewhere_is_not_blamed_on_the_output(itg, model, monkeypatch, output):
    def fail(*_):
        raise OSError(24, "Too many open files", "library.so")

    monkeypatch.chdir(model.parent)
    monkeypatch.setattr(aligning, "pharaoh_by_pair", fail)
    status, _, message = itg(f"align -i {SAMPLE} --model {model} -q -o {output}")
    assert (status, message.count("\n"), "cannot write" in message) == (1, 1, False)
    assert message.startswith("error: library.so: Too many open files.")
    assert os.listdir() == ["model"]
