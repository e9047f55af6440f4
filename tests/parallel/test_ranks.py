"""Three ranks against one process, which other tests compare with dense algebra."""

import pickle

import numpy as np
import pytest
from dense import relative_error
from parallel import ranks


def test_ranks_give_the_answers_of_one_process(mpiexec, tmp_path):
    """It is one test, so that parallel workers do not each start the ranks."""
    alone = ranks.answers(None, tmp_path)  # first, so that the ranks find the loops compiled
    run = mpiexec(3, "-m", "mpi4py", ranks.__file__, tmp_path)
    assert run.returncode == 0, run.stderr
    shared = [pickle.loads((tmp_path / f"{rank}.pickle").read_bytes()) for rank in range(3)]
    for kind, check in {
        "fits": check_fit,
        "errors": check_errors,
        "learning": check_learning,
    }.items():
        for name, expected in alone[kind].items():
            check(name, expected, [rank[kind][name] for rank in shared])
    check_shares(alone["fits"]["linear"], shared)
    check_unseeded_samples(*(rank["unseeded"] for rank in shared))
    for rank in shared:
        assert not [cause for cause, message in rank["failures"].items() if cause not in message]
        assert abs(rank["halo"]) < 1e-12


def check_fit(name, expected, found):
    for own in found:
        allowed = 1e-8 if name.startswith("linear") else 1e-5
        assert relative_error(own["mean"], expected["mean"]) < allowed, name
        assert relative_error(own["saved"], own["mean"]) < 1e-10, name
        assert own["chi2"] == pytest.approx(expected["chi2"], rel=1e-5), name
        assert own["iterations"] < 1.6 * expected["iterations"], name
    assert sum(own["pixels"] for own in found) == expected["pixels"], name


def check_shares(expected, shared):
    assert all(rank["fits"]["linear"]["pixels"] < 0.4 * expected["pixels"] for rank in shared)
    assert [rank["fits"]["non-linear, one sightline"]["pixels"] for rank in shared].count(0) == 2
    for rank, share in zip(shared, (1, 0.5, 0.5), strict=True):
        assert rank["on fewer"]["pixels"] == pytest.approx(share * expected["pixels"], rel=0.1)
        assert relative_error(rank["on fewer"]["mean"], expected["mean"]) < 1e-8


def check_errors(name, expected, found):
    assert expected["method"] == name.split(",")[0], name
    for own in found:
        assert own["method"] == expected["method"], name
        for answer in ("std", "samples", "region", "kernel"):
            is_drawn = "samples" in (answer, own["method"])  # those solves stop at 1e-3
            assert relative_error(own[answer], expected[answer]) < (3e-3 if is_drawn else 1e-4), (
                name,
                answer,
            )
        (value, error), (other, its_error) = own["evidence"], expected["evidence"]
        assert (error == 0) == (its_error == 0), name
        assert value == pytest.approx(other, abs=1e-3 + 3 * np.hypot(error, its_error)), name
    whitened = np.concatenate([own["whitened"] for own in found])
    whitened = whitened[np.lexsort(whitened[:, 2::-1].T)]
    np.testing.assert_allclose(whitened, expected["whitened"], atol=2e-3, err_msg=name)


def check_unseeded_samples(first, *others):
    """Ranks agree on them, and a generator moves on from one call to the next."""
    assert min(relative_error(first[0], first[1]), relative_error(first[1], first[2])) > 0.5
    np.testing.assert_allclose(others, [first] * 2, atol=1e-12)


def check_learning(name, expected, found):
    values, held = zip(*found, strict=True)
    np.testing.assert_allclose(values, [expected[0]] * 3, rtol=1e-6, err_msg=name)
    assert max(held) < sum(held) == expected[1]
