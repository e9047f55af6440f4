"""The quick mode of each of the paper's experiments, and of the scaling study."""

import csv
import re
import runpy
import sys
from pathlib import Path

import pytest
from matplotlib.image import imread

EXAMPLES = Path(__file__).parents[1] / "examples"
PAPER = sorted(set((EXAMPLES / "paper").glob("*.py")) - {EXAMPLES / "paper/common.py"})


@pytest.fixture
def run(monkeypatch, tmp_path):
    def run(script, *options):
        monkeypatch.syspath_prepend(script.parent)
        monkeypatch.setattr(sys, "argv", [script.name, "--quick", f"--output={tmp_path}", *options])
        runpy.run_path(script, run_name="__main__")
        assert imread(tmp_path / f"{script.stem}.png").std() > 0.05

    return run


@pytest.fixture(scope="module")
def boxes(tmp_path_factory):
    return tmp_path_factory.mktemp("boxes")


@pytest.mark.parametrize("script", PAPER, ids=lambda script: script.stem)
def test_paper(script, run, boxes, capsys):
    assert not re.search(r"mfinv[\w.]*\._|mfinv\.(inference|cli)", script.read_text("utf-8"))
    run(script, f"--boxes={boxes}")
    printed = capsys.readouterr().out
    assert re.search(r"\d\.\d", printed)
    assert not re.search(r"\bnan\b", printed)


def test_scaling_study(run, tmp_path):
    run(EXAMPLES / "scaling.py")
    with (tmp_path / "scaling.csv").open() as file:
        rows = [(row["n_pixels"], row["converged"]) for row in csv.DictReader(file)]
    assert rows == [(str(9 * 64), "True"), (str(25 * 64), "True")]
