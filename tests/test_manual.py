"""Run the code in the README and the tutorials, in order, as a reader would."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from mfinv.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted((ROOT / "docs/tutorials").glob("*.md")),
    ROOT / "docs/how-to/dachshund.md",
]
# The reader's own files, and the real ones that stand in for them.
FILES = {
    "deltas": "picca/eboss_pk1d",
    "quasar.txt.gz": "spectra/q0002m422.txt.gz",
    "pixel_data.bin": "stripe82/pixel_data.bin",
    "run.cfg": "stripe82/run.cfg",
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_code_runs(page, request, tmp_path, monkeypatch):
    blocks = re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    assert any(language == "python" for language, _ in blocks)
    monkeypatch.chdir(tmp_path)
    for name, real in FILES.items():
        if any(name in code for _, code in blocks):
            Path(name).symlink_to(request.getfixturevalue("data") / real)
    namespace = {"__name__": "reader"}
    for language, code in blocks:
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        else:
            for command in re.findall(r"^mfinv (.*)", code, re.MULTILINE):
                assert main(shlex.split(command, comments=True)) == 0, command
    posteriors = [value for value in namespace.values() if hasattr(value, "converged")]
    assert posteriors
    assert all(np.all(posterior.converged) for posterior in posteriors)
