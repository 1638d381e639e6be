import io
import os
import sys
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from hypothesis import settings

import itg_torch
from itg_torch.cli.main import main

# Numba reads this when it is first imported. The commands that tests start inherit it.
os.environ["NUMBA_BOUNDSCHECK"] = "1"
os.environ["HF_HUB_OFFLINE"] = "1"
if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")

ROOT = Path(__file__).parents[1]
ITG_COMMAND = [sys.executable, "-m", "itg_torch"]
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
needs_triton = pytest.mark.skipif(not find_spec("triton"), reason="triton is not installed")


@pytest.fixture(autouse=True)
def _repeatable():
    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture(params=["reference", "tensor", "cpu"])
def backend(request):
    return request.param


@pytest.fixture
def data():
    """The public corpora, which are not part of the repository."""
    folder = Path(os.environ.get("ITG_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set ITG_DATA to the folder of public corpora")
    return folder


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def itg(capsys, monkeypatch):
    """Runs the command in this process. Its messages do not depend on which kernels are cached."""
    monkeypatch.setattr("itg_torch.jit.compiling.Notice.given", True)

    def run(command, stdin=""):
        monkeypatch.setattr(sys, "argv", ["itg", *command.split(" ")])
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        with pytest.raises(SystemExit) as stop:
            main()
        error = stop.value
        while error := error.__context__:  # an overrun is a bug, even if it is reported as damage
            assert str(error) != "index is out of bounds"
        return Result(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def from_text(tmp_path, itg):
    """Makes a phrase-based system from a table's lines, a text for its model, and weights."""

    def make(table, text, weights, order=3):
        (tmp_path / "table").write_text("\n".join(table))
        (tmp_path / "weights").write_text(weights)
        itg(f"lm - --order {order} -o {tmp_path}/lm", text)
        return itg_torch.Translator.from_moses(
            *(tmp_path / name for name in ("table", "lm", "weights"))
        )

    return make


@pytest.fixture
def model(itg, tmp_path):
    itg(f"align -i {ROOT}/examples/sample.en-es --save {tmp_path}/model")
    return tmp_path / "model"


@pytest.fixture
def file(tmp_path):
    def write(content, name="file"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write
