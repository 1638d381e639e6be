"""Every example in the README and the docs runs."""

import inspect
import operator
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

import itg_torch
import itg_torch.nn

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


def test_the_api_page_has_every_name_with_its_arguments():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in itg_torch.__all__ if f"`{name}" not in page] == []
    calls = re.findall(r"`([\w.]+)\(([\w*, ]*)\)`", page)
    assert len(calls) > 20
    for name, listed in calls:
        parameters = inspect.signature(operator.attrgetter(name)(itg_torch)).parameters.values()
        words = [p.name for p in parameters if p.kind != p.KEYWORD_ONLY and p.name != "self"]
        keywords = [p.name for p in parameters if p.kind == p.KEYWORD_ONLY]
        assert listed == ", ".join(words + ["*"] * bool(keywords) + keywords), name


def test_the_architecture_page_names_real_files():
    paths = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs" / "architecture.md").read_text())
    places = (ROOT, ROOT / "itg_torch", ROOT / "experiments")
    assert [path for path in paths if not any((place / path).exists() for place in places)] == []
