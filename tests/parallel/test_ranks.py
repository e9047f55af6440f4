import json
from pathlib import Path


def test_any_number_of_ranks_gives_the_same_map(mpiexec, tmp_path):
    run = mpiexec(4, "-m", "mpi4py", Path(__file__).with_name("ranks.py"), tmp_path)
    assert run.returncode == 0, run.stderr
    results = json.loads((tmp_path / "results.json").read_text())
    assert results.pop("failure") == ["broken on one rank"] * 4
    causes = ["bare operator", "noise mixes sightlines", "leave out solver"]
    assert all(c in text for c, text in zip(causes, results.pop("refusals"), strict=True))
    assert abs(results.pop("halo")) < 1e-12
    assert len(results) == 11 * 4
    for name, result in results.items():
        assert result["error"] < (1e-8 if name.startswith("linear") else 1e-5), name
        assert result["saved"] < 1e-10, name
        assert abs(result["chi2"] - 1) < 1e-5, name
        assert result["iterations"] < 1.6, name
        assert sum(result["pixels"]) == result["total"], name
    assert max(results["linear on 4"]["pixels"]) < results["linear on 4"]["total"] / 3
    assert results["non-linear, one sightline on 4"]["pixels"].count(0) == 3
