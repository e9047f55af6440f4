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

# The usual names of each field of a side table, the preferred first.
USUAL_NAMES = {
    "x": "X",
    "y": "Y",
    "z": "Z",
    "ra": "RA TARGET_RA PLUG_RA FIBER_RA RACAT RA_DEG RAJ2000 RA_ICRS RIGHT_ASCENSION ALPHA_J2000",
    "dec": "DEC TARGET_DEC PLUG_DEC FIBER_DEC DECCAT DEC_DEG DEJ2000 DECJ2000 DE_ICRS DECLINATION "
    "DELTA_J2000 DE DE_DEG",
    "quasar_z": "Z_QSO Z_EM QUASAR_REDSHIFT REDSHIFT Z_BEST Z Z_VI Z_SPEC Z_SYS Z_PIPE SPEC_Z",
    # Beside a spectroscopic redshift, a galaxy's z may be a magnitude.
    "galaxy_z": "REDSHIFT Z_QSO Z_EM QUASAR_REDSHIFT GALAXY_REDSHIFT Z_BEST Z_SPEC SPEC_Z Z_SYS "
    "Z_GAL Z Z_VI Z_PIPE PHOTOMETRIC_REDSHIFT Z_PHOT PHOTO_Z",
    "absorber_z": "Z_DLA Z_ABS Z_ABSORBER REDSHIFT Z",
    "log_column": "LOG_COLUMN NHI NHI_DLA LOG_NHI LOG10_NHI LOG_N",
    "vmin": "VMIN VMIN_CIV_450 VMIN_CIV_2000",
    "vmax": "VMAX VMAX_CIV_450 VMAX_CIV_2000",
    "survey_id": "IDENTIFIER TARGETID THING_ID CATALOGID",
    "id": "LOS_ID MOCKID ID OBJID OBSID",
    "plate": "PLATE PLATEID",
    "mjd": "MJD",
    "fibre": "FIBERID FIBER FIBRE",
    "file": "FILE FILENAME PATH SPEC_FILE",
    "night": "COADD_LASTNIGHT LASTNIGHT",
    "zwarning": "ZWARNING ZWARN_BEST ZWARN",
    "plate_quality": "PLATEQUALITY FIELDQUALITY",
    "fibre_status": "COADD_FIBERSTATUS",
    "good_spectrum": "GOOD_SPEC",
    "primary": "SPECPRIMARY ZCAT_PRIMARY SCIENCEPRIMARY PRIMARY",
    "vetted": "Z_VI Z_PIPE Z_RR Z_QN",  # catalogues that checked the redshifts keep the originals
    "has_outflow": "BI_CIV BAL_FLAG_VI",
}

_NOT_A_LETTER = re.compile(r"[\W_]")
_ROLE_OF = {
    name: role for role, names in ROLES.items() for name in (role.replace("_", ""), *names.split())
}
_FIELD_OF = {
    name.lower().replace("_", ""): field
    for field, names in USUAL_NAMES.items()
    for name in names.split()
}
_UNIT_IN_BRACKETS = re.compile(r"(.*?)\s*[(\[](.*)[)\]]")
_UNIT_AS_SUFFIX = re.compile(r"(?i)(.*?)[_/ ](nm|aa?|å|ang|angstroms?|um|deg|rad)")


def split_label(label: str) -> tuple[str, str]:
    """The name and the unit in a label such as ``wavelength [nm]`` or ``wave_nm``."""
    label = label.strip()
    parts = _UNIT_IN_BRACKETS.fullmatch(label)
    if parts:
        return parts[1], parts[2]
    # After an unknown name, such an ending is more likely a part of the name.
    parts = _UNIT_AS_SUFFIX.fullmatch(label)
    if parts and bare(parts[1]) in _ROLE_OF:
        return parts[1], parts[2]
    return label, ""


def bare(name: str) -> str:
    """A name in lower case and without punctuation, which is how names are compared."""
    return _NOT_A_LETTER.sub("", name.lower())


def known_as(label: str) -> str | None:
    """A column's role, or else its field in a side table, if it has either."""
    return role_of(label) or _FIELD_OF.get(bare(split_label(label)[0]))


def role_of(label: str) -> str | None:
    """What a column of this name holds, if mfinv knows."""
    return _ROLE_OF.get(bare(split_label(label)[0]))
