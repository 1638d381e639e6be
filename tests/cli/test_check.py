"""`itg check`, and running out of a GPU's memory."""

import torch

from itg_torch import device_check
from itg_torch.chart.core.canonical import circuit


def test_every_path_agrees_and_a_broken_one_is_named(itg, monkeypatch):
    monkeypatch.setattr(device_check, "_runs_triton", lambda device: False)
    status, out, _ = itg("check --device cpu --batch 2 --words 4")
    assert (status, out.splitlines()[-1]) == (0, "19 of 19 paths agree.")
    assert f"torch {torch.__version__}" in out
    monkeypatch.setattr(circuit, "_BITS_IN_A_NAT", 1.5)
    status, out, _ = itg("check --device cpu --batch 2 --words 4")
    assert status == 1
    assert {row.split(" | ")[0] for row in out.splitlines() if "FAILS" in row} == {
        "| window",
        "| beam",
    }


def test_a_missing_device_is_one_message(itg):
    status, out, err = itg("check --device cuda:99")
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert "cuda:99" in err


def test_running_out_of_a_gpus_memory_is_one_message(itg, monkeypatch):
    def exhausted(*_):
        raise torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB")

    monkeypatch.setattr(device_check, "setting", exhausted)
    status, _, err = itg("check --device cpu")
    assert (status, err.count("\n")) == (1, 1)
    assert "--device cpu" in err
