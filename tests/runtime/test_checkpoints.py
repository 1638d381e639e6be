"""Kills, interrupts, full disks, closed pipes, read-only installs, and several ranks."""

import itertools
import os
import resource
import shutil
import signal
import subprocess
import sys
import threading

import pytest
import torch
from conftest import ROOT
from corpora import PAIRS, SAMPLE
from numpy.testing import assert_allclose
from scipy.sparse import issparse

from itg_torch import ITG, Aligner, astar
from itg_torch.models import em

ITG_COMMAND = [sys.executable, "-m", "itg_torch"]
SHORT = [pair for pair in PAIRS if pair[0].count(" ") < 6]


@pytest.mark.parametrize("config", ["default", "sitg-5", "blitg"])
def test_training_resumes_to_the_same_model_from_every_iteration(config, tmp_path, monkeypatch):
    Aligner.train(SHORT, config).save(tmp_path / "whole")
    iterate, done = em.iterate, []

    def one_at_a_time(*arguments):
        if len(done) > attempt:
            raise KeyboardInterrupt
        done.append(arguments[3])
        return iterate(*arguments)

    monkeypatch.setattr(em, "iterate", one_at_a_time)
    for attempt in itertools.count():  # noqa: B007
        try:
            Aligner.train(SHORT, config, steps=tmp_path / "steps").save(tmp_path / "resumed")
            break
        except KeyboardInterrupt:
            pass
    assert len(done) == len(set(done)) > 5
    assert (tmp_path / "resumed").read_bytes() == (tmp_path / "whole").read_bytes()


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


@pytest.mark.parametrize(
    "work",
    [
        lambda n: astar(torch.randn(n, n).double(), heuristic="uniform", max_items=20_000_000),
        lambda n: ITG(torch.randn(n, n), backend="cpu").marginals,
        lambda n: ITG(torch.randn(n, n), backend="cpu").argmax,
    ],
    ids=["astar", "marginals", "argmax"],
)
def test_a_signal_reaches_a_running_kernel(work):
    """Signals that come while a kernel does not listen merge into one."""
    work(3)
    heard, finished = [], threading.Event()

    def handle(number, frame):
        heard.append((id(frame), frame.f_lasti))
        if heard[-5:] == heard[-1:] * 5 and not finished.is_set():
            finished.set()
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, handle)
    signal.setitimer(signal.ITIMER_REAL, 0.001, 0.001)
    try:
        with pytest.raises(KeyboardInterrupt):
            work(60)
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    assert sys.float_info.min / 2 > 0  # denormals are back


@pytest.fixture
def model(itg, tmp_path):
    itg(f"align -i {SAMPLE} --save {tmp_path}/model")
    return tmp_path / "model"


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


def test_an_install_with_nowhere_to_cache(tmp_path):
    """Files stand where the folders would go, which stops root too."""
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(ROOT / "itg_torch", tmp_path / "itg_torch", ignore=ignore)
    for blocked in ("itg_torch/lm/__pycache__", "home"):
        (tmp_path / blocked).touch()
    (tmp_path / "text").write_text("a b\n")
    (tmp_path / "lm").write_text(
        "\\data\\\nngram 1=3\n\\1-grams:\n-1 <s>\n-1 </s>\n-2 <unk>\n\\end\\\n"
    )
    done = subprocess.run(
        [*ITG_COMMAND, "lm", "text", "--model", "lm"],
        cwd=tmp_path,
        env={"HOME": str(tmp_path / "home"), "PYTHONDONTWRITEBYTECODE": "1"},
        capture_output=True,
        text=True,
    )
    assert (done.stdout, "Compiling" in done.stderr) == ("-5.000000\n", True)


def two_ranks(*arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    loopback = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    return subprocess.run(
        [*launcher, *loopback, *map(str, arguments)],
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
        capture_output=True,
        text=True,
        timeout=280,
    )


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
class TestTwoRanks:
    def test_give_the_models_and_lines_of_one_process(self, itg, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        (tmp_path / "text").write_text(f"\n{'w ' * 1001}||| w\n{SAMPLE.read_text()}the ||| el\n")
        (tmp_path / "one").write_text("\nthe cat ||| el gato\n")
        (tmp_path / "sample.toml").write_text("[ibm1]\nsample = 30")
        configs = ["default", "ibm1", "hmm", "sitg", "sitg-5", "litg", "blitg", "sample.toml"]
        commands = [f"train -i text --config {name} --save NAME.{name}" for name in configs] + [
            "train -i one --save NAME.one",
            "align -i text -o NAME.links",
            "align -i text --model alone.default --format conllu-source -o NAME.conllu",
        ]
        for command in commands:
            assert itg(command.replace("NAME", "alone")).status == 0
        done = two_ranks(ROOT / "tests" / "runtime" / "rank.py", *(c.replace("NAME", "both") for c in commands))
        assert done.returncode == 0, done.stderr
        assert "line 2 has 1,001" in done.stderr
        for name in ("links", "conllu"):
            assert (tmp_path / f"both.{name}").read_text() == (
                tmp_path / f"alone.{name}"
            ).read_text()
        for name in [*configs, "one"]:
            alone, both = (Aligner.load(f"{n}.{name}")._model.state() for n in ("alone", "both"))
            for key, value in alone.items():
                found, other = (x.toarray() if issparse(x) else x for x in (both[key], value))
                assert_allclose(found, other, rtol=2e-3, atol=2e-3, err_msg=f"{name} {key}")

    def test_run_as_a_module(self, itg):
        done = two_ranks("-m", "itg_torch", "align", "-i", SAMPLE)
        assert (done.returncode, done.stdout) == (0, itg(f"align -i {SAMPLE}").out)

    def test_a_dead_rank_is_reported(self, model):
        before = model.read_bytes()
        done = two_ranks(
            "--monitor-interval=3",
            ROOT / "tests" / "runtime" / "rank.py",
            "die",
            f"train -i {SAMPLE} --save {model}",
        )
        assert done.returncode
        assert "error: rank 0 lost touch" in done.stderr or "Interrupted" in done.stderr
        assert model.read_bytes() == before
        assert model.with_suffix(".steps").is_dir()
