"""Every example in the README and the docs runs."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


class Encoding(dict):
    """Stands in for a Hugging Face tokenizer's output: two subwords a word, between two markers."""

    def __init__(self, sentences, **_):
        self.ids = [[None, *sorted(2 * list(range(len(words)))), None] for words in sentences]
        super().__init__(
            input_ids=torch.tensor([[0 if i is None else i + 1 for i in row] for row in self.ids])
        )

    def word_ids(self, row):
        return self.ids[row]


def encoder(input_ids, **_):
    return SimpleNamespace(hidden_states=[torch.eye(16)[input_ids]] * 13)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = {"tokenizer": Encoding, "encoder": encoder}
    for language, code in BLOCK.findall(page.read_text()):
        if language == "python":
            exec(code, names)
        elif not code.startswith("make "):  # which is what runs these tests
            done = subprocess.run(
                ["bash", "-eo", "pipefail", "-c", code], capture_output=True, text=True
            )
            assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reordering_example_learns():
    command = [
        sys.executable,
        ROOT / "examples" / "learn_to_reorder.py",
        "--steps",
        "80",
        "--lengths",
        "10",
    ]
    lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout.splitlines()
    assert lines[-1].startswith("ITG")
    assert float(lines[-1].split()[1]) > 50
