"""Files that a release wrote must open, and give the same results, in every later one.

Never write those in `stored` again. For a new format version, add a folder beside `1`.
"""

import json

import pytest
from conftest import ROOT

from itg_torch.runtime import packing

STORED = ROOT / "tests" / "stored"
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
