"""What mfinv raises and warns."""


class InputError(ValueError):
    """An argument or a file that mfinv cannot use. The message names the cause."""


class TooLargeError(InputError):
    """A request that cannot fit in this machine's memory, refused before any work."""


class MfinvWarning(UserWarning):
    """Something the user should know about a result that is still usable."""


class ConvergenceWarning(MfinvWarning):
    """A solve stopped short of its tolerance. The message says what to try."""
