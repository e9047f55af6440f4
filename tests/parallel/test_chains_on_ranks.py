import numpy as np

from mfinv.cli import main
from mfinv.io import read_map

GRAVITY = "map pixels.txt --model gravity --reference-redshift 2.4 --cell 2.5 --chain-steps 30"


def test_more_ranks_than_chains_give_the_map_of_one_process(mpiexec, folder):
    rng = np.random.default_rng(0)
    x, y = np.repeat(7 * rng.random((9, 2)), 12, axis=0).T
    rows = np.c_[x, y, np.tile(np.arange(0, 24, 2), 9), rng.normal(0.8, 0.1, 108), 0 * x + 0.1]
    np.savetxt("pixels.txt", rows, header="x y z flux sigma")
    words, saving = [*GRAVITY.split(), "--no-picture"], ["--checkpoint", "chains.h5"]
    result = mpiexec(3, "-m", "mfinv", *words, *saving, "-o", "shared.fits")
    assert "2 chains of 30 steps" in result.stdout, result.stderr
    main([*words, "-o", "alone.fits"])
    main([*words, *saving, "-o", "resumed.fits"])
    shared = read_map("shared.fits")
    for other in map(read_map, ["alone.fits", "resumed.fits"]):
        for layer in ("mean", "density", "velocity"):
            np.testing.assert_array_equal(other[layer], shared[layer])
