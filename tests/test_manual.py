"""The manual's code runs, its commands and names exist, and its reference is complete."""

import functools
import importlib
import json
import re
from pathlib import Path

import numpy as np
import pytest
import run_manual
from matplotlib import pyplot

import mfinv
from mfinv.cli import main
from mfinv.cli._main import _parser

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
NOTEBOOK = DOCS / "tutorials/first-map.ipynb"


def succeed(arguments):
    assert main(arguments) == 0
    return 0


@pytest.fixture
def follow(request, tmp_path, monkeypatch):
    """Run a page as a reader would, check what any page must leave, and return its variables."""

    def follow(name, command=succeed):
        page = DOCS / name
        data = request.getfixturevalue("data") if run_manual.files_of(page) else None
        monkeypatch.chdir(tmp_path)
        variables = run_manual.run(page, data, command)
        pyplot.close("all")
        for picture in run_manual.pictures_of(page):
            assert pyplot.imread(picture)[..., :3].std() > 0.05
        fits = [value for value in variables.values() if hasattr(value, "converged")]
        assert all(np.all(fit.converged) for fit in fits)
        return variables

    return follow


def test_raw_spectra_become_a_catalogue(follow):
    def hurried(arguments):
        learned = "--bias 0.11 --kaiser 1.9 --nonlinearity 0.7 --noise-scale 1 --own-sigma 0.12"
        extra = f"{learned} --own-length 0.9 --broad-sigma 0.02 --no-picture".split()
        return succeed(arguments + extra if arguments[0] == "map" else arguments)

    structures = follow("tutorials/quasar-spectra.md", hurried)["structures"]
    assert set(structures["kind"]) == {"void", "overdensity"}
    assert np.all((structures["redshift"] > 1.99) & (structures["redshift"] < 2.31))
    assert np.mean(structures["probability"] > 0.8) < 0.5


def test_deltas_become_a_map(follow):
    found = follow("tutorials/survey-map.md")
    np.testing.assert_allclose(mfinv.io.read_map("delta.fits")["mean"], found["delta"])
    assert found["delta"].min() < 0 < found["posterior"].mean(found["densest"], "matter")


def test_clamato_reaches_the_viewer(follow):
    extra = ["--chain-steps", "60", "--samples", "2", "--cell", "2.5", "--no-picture"]

    def hurried(arguments):
        if "gravity" not in arguments:
            return succeed(arguments)
        return main([*arguments, *extra])

    follow("tutorials/clamato.md", hurried)
    assert {"density", "velocity", "initial"} < set(mfinv.io.read_map("hyperion.fits").layers)
    assert "MOSDEF" in Path("hyperion.html").read_text(encoding="utf-8")


def test_hot_gas_cannot_fit_the_one_spectrum(follow):
    cold, hot = np.ravel(follow("tutorials/spectrum.md")["scan"].reduced_chi2)
    assert cold < 1.2 < 1.5 < hot


def test_a_noise_of_ones_own_improves_the_map(follow, capsys):
    follow("tutorials/your-own.md")
    ignored, allowed_for = map(float, re.findall(r"rms error ([\d.]+)", capsys.readouterr().out))
    assert allowed_for < ignored / 2


def test_python_makes_dachshunds_map(follow):
    delta = follow("how-to/dachshund.md")["delta"]
    written = np.fromfile("map.bin").reshape(delta.shape)
    assert np.linalg.norm(delta - written) < 0.01 * np.linalg.norm(written)


def test_the_gallery_draws_its_pictures(follow):
    found = follow("gallery.md")
    assert np.corrcoef(found["log_density"].ravel(), found["box"].log_density.ravel())[0, 1] > 0.7


def test_the_notebook_runs_and_is_kept_without_outputs(follow):
    assert 0.6 < follow(NOTEBOOK)["covered"] < 0.76
    cells = json.loads(NOTEBOOK.read_text(encoding="utf-8"))["cells"]
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in cells)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_command_and_name_on_a_page_exists(page):
    for language, code in run_manual.blocks_of(page):
        if language == "sh":
            for arguments in run_manual.commands_in(code):
                if "--config" not in arguments:  # which may supply the required ones
                    _parser(arguments[0]).parse_args(arguments)
        else:
            compile(code, page.name, "exec")
    for name in set(re.findall(r"(?<![\w/.])mfinv((?:\.\w+)+)", page.read_text(encoding="utf-8"))):
        functools.reduce(_member, name.split(".")[1:], mfinv)


def _member(owner, name):
    return getattr(owner, name, None) or importlib.import_module(f"{owner.__name__}.{name}")


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: mfinv\.(\S+)", (DOCS / "reference/api.md").read_text("utf-8"), re.M)
    documented = [functools.reduce(_member, name.split("."), mfinv) for name in listed]
    packages = [mfinv, *(getattr(mfinv, name) for name in mfinv._PACKAGES)]
    public = {f"{p.__name__}.{name}": getattr(p, name) for p in packages for name in p.__all__}
    missing = [
        name for name, value in public.items() if callable(value) and value not in documented
    ]
    assert not missing
