"""What a column holds, going by its name."""

import re

# Each role that a column can play, and its other names, in lower case without punctuation.
ROLES = {
    "x": "",
    "y": "",
    "z": "",
    "ra": "radeg raj2000 rightascension targetra",
    "dec": "decdeg dej2000 decj2000 declination targetdec",
    "redshift": "zqso zem quasarredshift",
    "source_redshift": "",
    "galaxy_redshift": "zspec specz zsys zbest zgal",
    "photometric_redshift": "zphot photoz",
    "wavelength": "wave lambda wav wavel wl wa wavelengths optwave λ wavevac wavelengthvac "
    "lambdavac vacuumwavelength wavedatavacbary",
    "air_wavelength": "waveair awav airwave wavelengthair lambdaair wavedataairbary",
    "loglam": "logwave loglambda",
    "delta": "deltaf deltaflux δ",
    "flux": "fl fx flam spec spectrum sci scidata optflam normflux normalisedflux normalizedflux",
    "optical_depth": "tau",
    "log_density": "",
    "sigma": "error err errs er sig noise uncertainty std stddev fluxerr fluxerror errflux eflux "
    "sigmaflux flamsig optflamsig errdata staterror deltaerr sigmadelta σ",
    "ivar": "fluxivar invvar inversevariance",
    "variance": "var",
    "continuum": "cont co conti",
    "continuum_sigma": "",
    "flags": "andmask qual quality qualdata dq bad badpixel badpix bpm masked",
    "good": "goodpixel goodpix gpm valid dqwgt",
    "mask": "flag pixmask pixelmask",
    "status": "",
    "fwhm": "",
    "resolving_power": "resol",
    "wdisp": "",
    "identifier": "id targetid thingid losid mockid",
    "file": "filename path",
    "error_file": "errfile",
    "continuum_file": "contfile",
}
WAVELENGTHS = ("wavelength", "air_wavelength", "loglam")
ERRORS = ("sigma", "ivar", "variance")
# Read as text. As a float, a long identifier would lose its last digits.
TEXTS = ("identifier", "file", "error_file", "continuum_file")

_NOT_A_LETTER = re.compile(r"[\W_]")
_ROLE_OF = {
    name: role for role, names in ROLES.items() for name in (role.replace("_", ""), *names.split())
}
_UNIT_IN_BRACKETS = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")
_UNIT_AS_SUFFIX = re.compile(r"(?i)(.*?)[_/ ](nm|aa?|å|ang|angstroms?|um|deg|rad)")


def split_label(label: str) -> tuple[str, str]:
    """The name and the unit in a label such as ``wavelength [nm]`` or ``wave_nm``."""
    label = label.strip()
    if parts := _UNIT_IN_BRACKETS.fullmatch(label):
        return parts[1], parts[2]
    # After an unknown name, such an ending is more likely a part of the name.
    if (parts := _UNIT_AS_SUFFIX.fullmatch(label)) and bare(parts[1]) in _ROLE_OF:
        return parts[1], parts[2]
    return label, ""


def bare(name: str) -> str:
    """A name in lower case and without punctuation, which is how names are compared."""
    return _NOT_A_LETTER.sub("", name.lower())


def role_of(label: str) -> str | None:
    """What a column of this name holds, if mfinv knows."""
    return _ROLE_OF.get(bare(split_label(label)[0]))
