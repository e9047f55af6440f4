"""Keep released flags, and every abbreviation of them, working as names are added and changed."""

from collections.abc import Sequence
from pathlib import Path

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
_MORE_READING = """bals bin-width config continuum dlas error-file extension keep-sightlines
    medium quasars sky-mask"""
_ANY_MAP = "config dachshund layer output shape size smooth-map"
# Those that the second release added.
_SECOND_RELEASE = {
    "dachshund": "no-mpi",
    "deltas": """bals columns config dec decimal dlas extension forest mask medium no-mpi no-picture
        output picture quasars ra redshift sky-mask wavelength wavelength-unit""",
    "demo": "chain-steps config n-sightlines",
    "eos": f"{_MORE_READING} drop-troughs no-drop-troughs",
    "find": f"{_ANY_MAP} boundary min-radius no-trim peak unit void-centre void-mean",
    "galaxies": f"{_ANY_MAP} columns decimal extension no-picture picture reach",
    "info": f"{_MORE_READING} toml",
    "map": f"""{_MORE_READING} bias broad-sigma cell chain-steps chains continuum-sigma fit-velocity
        fwhm galaxies galaxy-sigma kaiser matter no-mpi nonlinearity own-length own-sigma prior-kind
        reference-redshift sample-posterior smooth-map""",
    "plot": f"{_MORE_READING} galaxies no-fade rows sky structures",
    "simulate": "config initial-smoothing n-sightlines velocity-field zero-flux-noise",
    "spectrum": f"""{_MORE_READING} chain-steps chains continuum-sigma drop-troughs errors
        fit-velocity no-drop-troughs rng sample-posterior""",
    "view": f"{_ANY_MAP} galaxies structures",
    "web": f"{_ANY_MAP} no-picture picture threshold",
}

# Today's names: in the commands that read data, and in those that make it.
_RENAMED = {
    "error": "error-file",
    "prior": "prior-kind",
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


def released_flags(command: str, release: int = 2) -> list[str]:
    """The long flags that a command had in the first or the second release."""
    lists = (_FIRST_RELEASE, _SECOND_RELEASE)[:release]
    names = [name for flags in lists if command in flags for name in flags[command].split()]
    if any(command in flags for flags in lists):
        names.append("help")
    return [f"--{name}" for name in names]


def in_todays_words(command: str, words: Sequence[str]) -> list[str]:
    """The words, with each flag that a release understood under its full name of today."""
    result = list(words)
    for index, word in enumerate(words):
        if word == "--":
            break
        if word == "--check" and not _starts_with_checkpoint(words[index + 1 :]):
            continue
        given, equals, value = word.partition("=")
        meant = _meaning(given, command, release=1) or _meaning(given, command, release=2)
        if meant:
            result[index] = flag_of(meant[2:], command) + equals + value
    return result


def _meaning(word: str, command: str, release: int) -> str | None:
    """The flag that a release took this word for, if any."""
    flags = released_flags(command, release)
    if word in flags:
        return word
    longer = [flag for flag in flags if flag.startswith(word)]
    return longer[0] if word.startswith("--") and len(longer) == 1 else None


def _starts_with_checkpoint(words: Sequence[str]) -> bool:
    """Whether the first word names a checkpoint, for which ``--check FILE`` was once short.

    Today's ``--check`` takes no value, so a word after it is an input. A checkpoint is a file that
    does not exist yet, or one that says what it is.
    """
    if not words or words[0].startswith("-"):
        return False
    path = Path(words[0]).expanduser()
    if not path.exists():
        return not any(wildcard in words[0] for wildcard in "*?[")
    import h5py

    if not h5py.is_hdf5(path):
        return False
    with h5py.File(path, locking=False) as file:
        return file.attrs.get("format") in ("mfinv checkpoint", "mfinv chains")
