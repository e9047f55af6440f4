import gzip
import subprocess
import sys

import h5py
import numpy as np
import pytest
from astropy import units
from astropy.io import fits

import mfinv
from mfinv import InputError, MfinvWarning, TooLargeError

HEADER = "ra dec redshift delta sigma\n"


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "a.txt").write_text(HEADER + "359 0 2.1 1 0.01\n359 0 2.2 2 0.01\n")
    (tmp_path / "b[1].txt").write_text(HEADER + "1 1 2.3 3 0.5\n20 5 2.4 4 2\n")
    return tmp_path


def values(*files, **options):
    return sorted(mfinv.read(*files, **options).values)


def test_a_folder_a_glob_and_a_list_are_the_same(folder):
    files = sorted(folder.iterdir())
    for given in (folder, str(folder / "*.txt"), files, iter(files), [folder, *files]):
        assert values(given) == [1, 2, 3, 4]


def test_strays_and_copies_in_a_folder_are_skipped_aloud(folder):
    (folder / "letter.txt").write_text("Dear reader\n")
    (folder / "a.txt.gz").write_bytes(gzip.compress((folder / "a.txt").read_bytes()))
    (folder / "README").write_text("")
    with pytest.warns(MfinvWarning) as warned:
        assert values(folder) == [1, 2, 3, 4]
    assert len(warned) == 2


def test_a_damaged_file_in_a_folder_is_not_skipped(folder):
    (folder / "c.txt").write_text(HEADER + "1 2 2.5\n")
    with pytest.raises(InputError, match=r"c\.txt: line 2"):
        mfinv.read(folder)


@pytest.mark.parametrize(
    ("options", "kept"),
    [
        ({"ra": (350, 10)}, [1, 2, 3]),
        ({"ra": (-10, 10)}, [1, 2, 3]),
        ({"ra": (10, 350)}, [4]),
        ({"ra": (0, 360)}, [1, 2, 3, 4]),
        ({"dec": [30, 90] * units.arcmin}, [3]),
        ({"redshift": (2.2, 2.3)}, [2, 3]),
        ({"wavelength": [400, 500] * units.nm}, [3, 4]),
        ({"mask": [(3700, 3800), (4100, 4200)]}, [2, 3]),
        ({"min_pixels": 2}, [1, 2]),
        ({"max_sigma": 1}, [1, 2, 3]),
    ],
)
def test_cuts_keep_what_they_say_and_count_the_rest(folder, options, kept):
    survey = mfinv.read(folder, **options)
    assert sorted(survey.values) == kept
    dropped = sum(int(note.split()[1]) for note in survey.notes if note.startswith("dropped"))
    assert dropped == 4 - len(kept)


def test_a_floor_raises_only_small_errors(folder):
    assert sorted(mfinv.read(folder, sigma_floor=0.2).sigma) == [0.2, 0.2, 0.5, 2]


def test_two_surveys_can_share_a_frame(folder):
    whole = mfinv.read(folder)
    part = mfinv.read(folder / "a.txt", frame=whole.frame)
    np.testing.assert_allclose(part.points, whole.points[whole.values < 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"redshift": (3, 4)}, "no usable pixel.*4 dropped: outside redshift 3 to 4"),
        ({"redshift": (3, 2)}, "must rise"),
        ({"mask": (4000, 4100)}, "two numbers"),
        ({"kms_per_mpc": 100}, "does not apply"),
        ({"quasar_redshift": 3}, "one spectrum"),
        ({"quantity": "log_density"}, "cannot be converted"),
        ({"columns": "x,y,z,dleta,sigma"}, "'dleta'"),
        ({"columns": "x,y,z"}, "5 columns.*names 3"),
        ({"columns": "x,y,z,delta,sigma", "ra": (0, 1)}, "cannot be cut"),
    ],
)
def test_options_that_cannot_apply_are_refused(folder, options, message):
    with pytest.raises(InputError, match=message):
        mfinv.read(folder, **options)


def test_unlike_files_are_not_mixed(folder):
    (folder / "c.txt").write_text("x y z delta sigma\n1 2 3 4 5\n")
    with pytest.raises(InputError, match="read them separately"):
        mfinv.read(folder)


def test_what_is_not_data_is_named(tmp_path):
    np.save(tmp_path / "array.npy", np.ones((3, 5)))
    for given, message in (
        (tmp_path / "array.npy", "NumPy array"),
        (tmp_path / "lost*", "no such file"),
        (tmp_path, "no data file"),
        ([], "no files"),
        (3, "text or a path"),
    ):
        with pytest.raises(InputError, match=message):
            mfinv.read(given)


def test_claimed_sizes_are_checked_before_they_are_allocated(tmp_path):
    cards = {"SIMPLE": True, "BITPIX": -64, "NAXIS": 1, "NAXIS1": 10**14}
    (tmp_path / "claim.fits").write_text(fits.Header(cards).tostring())
    with pytest.raises(InputError, match="HDU 0: truncated: its header claims 800,000,000,000,000"):
        mfinv.read(tmp_path / "claim.fits")
    with h5py.File(tmp_path / "claim.h5", "w") as file:
        for name in ("x", "y", "z", "delta", "sigma"):
            file.create_dataset(name, (10**12,), "f8", chunks=(100,))
    with pytest.raises(TooLargeError, match="expands past"):
        mfinv.read(tmp_path / "claim.h5")


def test_a_gzip_bomb_and_an_endless_line_are_refused(tmp_path):
    (tmp_path / "bomb.gz").write_bytes(gzip.compress(bytes(10**7)) * 100)
    with pytest.raises(TooLargeError, match="expands past"):
        mfinv.read(tmp_path / "bomb.gz")
    (tmp_path / "line.txt").write_text(HEADER + "1 " * 60_000)
    with pytest.raises(InputError, match="line 2 is longer"):
        mfinv.read(tmp_path / "line.txt")


def test_reading_imports_nothing_slow(folder):
    slow = "{'astropy', 'h5py', 'matplotlib', 'numba', 'scipy'}"
    code = f"import sys, mfinv.io; mfinv.io.read(sys.argv[1]); print({slow} & set(sys.modules))"
    result = subprocess.run([sys.executable, "-c", code, folder], capture_output=True, text=True)
    assert result.stdout == "set()\n", result.stderr
