"""Keep released flags, and every abbreviation of them, working as names are added and changed."""

from collections.abc import Sequence

_READING = """columns cosmology dec decimal error forest kms-per-mpc mask max-sigma min-pixels
    quasar-redshift ra redshift sightlines sigma-floor wavelength wavelength-unit"""
_LINES = """amplitude beta fwhm no-picture no-robust output picture pixel-width profile robust
    save"""
# The flags of the first release, which had --help too. These lists never change.
_FIRST_RELEASE = {
    "dachshund": "",
    "demo": "output rng sightlines snr",
    "eos": f"{_READING} {_LINES} betas temperatures",
    "info": _READING,
    "map": f"""{_READING} alpha amplitude beta checkpoint errors fit-prior growth-rate
        keep-impossible kernel length length-along mean-flux model no-picture noise-scale output
        picture power prior-sigma rng robust samples save smoothing temperature tol velocity voxel
        window""",
    "plot": f"{_READING} at-redshift layer limit output sightline span whole",
    "simulate": """alpha amplitude beta box cosmology density floor from kms-per-mpc method model
        peculiar-velocities pixel power power-redshift redshift rng shape sightlines sigma8 size
        smoothing snr spacing spectral-index steps survey temperature velocity""",
    "spectrum": f"""{_READING} {_LINES} amplitude-exponent growth-rate length max-steps power
        prior-mean prior-sigma span temperature tol velocity window""",
}

# Today's names: in the commands that read data, and in those that make it.
_RENAMED = {
    "error": "error-file",
    "sightlines": "keep-sightlines",
    "smoothing": "smooth-map",
    "velocity": "fit-velocity",
}
_RENAMED_IN_MOCKS = {
    "floor": "zero-flux-noise",
    "sightlines": "n-sightlines",
    "smoothing": "initial-smoothing",
    "velocity": "velocity-field",
}


def flag_of(name: str, command: str = "") -> str:
    """Today's flag for an option's name in Python, or for its released name."""
    renamed = _RENAMED_IN_MOCKS if command in ("demo", "simulate") else _RENAMED
    name = name.replace("_", "-")
    return f"--{renamed.get(name, name)}"


def released_flags(command: str) -> list[str]:
    """The long flags that a command had in the first release."""
    names = f"help {_FIRST_RELEASE[command]}" if command in _FIRST_RELEASE else ""
    return [f"--{name}" for name in names.split()]


def in_todays_words(command: str, words: Sequence[str]) -> list[str]:
    """The words, with each flag that the first release understood under its full name of today."""
    released, result = released_flags(command), list(words)
    for index, word in enumerate(words):
        if word == "--":
            break
        given, equals, value = word.partition("=")
        meant = [given] if given in released else [f for f in released if f.startswith(given)]
        if given.startswith("--") and len(meant) == 1:
            result[index] = flag_of(meant[0][2:], command) + equals + value
    return result
