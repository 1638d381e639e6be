"""Jobs of two ranks under torchrun."""

import json
import re

from conftest import ROOT
from corpora import PAIRS, SAMPLE
from encoders import write_encoder
from numpy.testing import assert_allclose
from ranks import needs_loopback, two_ranks
from scipy.sparse import issparse

from itg_torch import Aligner


def write_knowing_encoder(folder):
    """It knows the sample's common words, or it would be left out."""
    translations = {}
    for source, target, _, backward, _ in Aligner.train(PAIRS).dictionary(2):
        if backward > 0.5 and source != target:
            translations.setdefault(source, [source]).append(target)
    write_encoder(folder, list(translations.values()))


@needs_loopback
class TestTwoRanks:
    def test_give_the_models_and_lines_of_one_process(self, itg, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        (tmp_path / "text").write_text(f"\n{'w ' * 1001}||| w\n{SAMPLE.read_text()}the ||| el\n")
        (tmp_path / "one").write_text("\nthe cat ||| el gato\n")
        rows = (f'{source}\t"{target}\n"\n' for source, target in PAIRS)
        (tmp_path / "table").write_text("".join(rows))
        (tmp_path / "sample.toml").write_text("[ibm1]\nsample = 30")
        configs = ["default", "ibm1", "hmm", "sitg", "sitg-5", "litg", "blitg", "sample.toml"]
        write_knowing_encoder("encoder")
        commands = [f"train -i text --config {name} --save NAME.{name}" for name in configs] + [
            "train -i text --encoder encoder --save NAME.joined",
            "train -i one --save NAME.one",
            "align -i text -o NAME.links",
            "train -i one --model alone.default --save NAME.more",
            "align -i table --tokenize --format jsonl -o NAME.offsets",
            "align -i text --model alone.default --subwords bpe -o NAME.pieces",
            "align -i text --model alone.default --format conllu-source -o NAME.conllu",
        ]
        for command in commands:
            assert itg(command.replace("NAME", "alone")).status == 0
        done = two_ranks(
            ROOT / "tests" / "runtime" / "rank.py", *(c.replace("NAME", "both") for c in commands)
        )
        assert done.returncode == 0, done.stderr
        assert "line 2 has 1,001" in done.stderr
        for name in ("links", "conllu", "pieces"):
            assert (tmp_path / f"both.{name}").read_text() == (
                tmp_path / f"alone.{name}"
            ).read_text()
        alone, both = (
            [
                json.loads(row)["target_offsets"]
                for row in (tmp_path / name).read_text().splitlines()
            ]
            for name in ("alone.offsets", "both.offsets")
        )
        assert (both, len(both)) == (alone, len(PAIRS))
        for name in [*configs, "one", "more", "joined"]:
            alone, both = (Aligner.load(f"{n}.{name}")._model.state() for n in ("alone", "both"))
            for key, value in alone.items():
                found, other = (x.toarray() if issparse(x) else x for x in (both[key], value))
                assert_allclose(found, other, rtol=2e-3, atol=2e-3, err_msg=f"{name} {key}")
        alone, both = (Aligner.load(f"{n}.joined")._model.encoder for n in ("alone", "both"))
        assert alone == both is not None

    def test_descend_to_the_weights_of_one_process(self, itg, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        write_knowing_encoder("encoder")
        gold = " ".join(str(SAMPLE.parent / f"gold.{end}") for end in ("en", "es", "links"))
        commands = []
        for batches in (1, 3):  # a rank has none, or fewer than the other
            (tmp_path / str(batches)).write_text(
                f"[scorer]\nsteps = 30\n[descent]\nbatches = {batches}\n"
                '[tuning]\nlinks = "own"\nsample = 20\nepochs = 1\n[encoder]\nlayer = 2'
            )
            options = f"--encoder encoder --gold {gold} --config {batches}"
            commands.append(f"train -i {SAMPLE} {options} --save NAME.{batches}")
            assert itg(commands[-1].replace("NAME", "alone")).status == 0
        done = two_ranks(
            ROOT / "tests" / "runtime" / "rank.py", *(c.replace("NAME", "both") for c in commands)
        )
        assert done.returncode == 0, done.stderr
        assert done.stderr.count("Raise descent.batches") == 2
        for batches in (1, 3):
            alone, both = (Aligner.load(f"{x}.{batches}")._model for x in ("alone", "both"))
            for found, wanted in (
                (both.encoder.tuned, alone.encoder.tuned),
                (both.parameters, alone.parameters),
            ):
                # A key's bias has no gradient but rounding, which Adam scales up.
                error = sum(abs(found[key] - x).sum(dtype=float) for key, x in wanted.items())
                assert error < 0.002 * sum(abs(x).sum(dtype=float) for x in wanted.values())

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
        assert re.search(
            r"error: rank 0 could not exchange .*\(RuntimeError: |Interrupted", done.stderr
        )
        assert model.read_bytes() == before
        assert model.with_suffix(".steps").is_dir()

    def test_a_failing_ranks_cause_reaches_the_others(self, tmp_path):
        script = ROOT / "tests" / "runtime" / "rank.py"
        done = two_ranks(script, "fail", f"train -i {SAMPLE} --save {tmp_path}/model")
        assert "error: rank 1 stopped: scratch: Disk quota exceeded." in done.stderr
