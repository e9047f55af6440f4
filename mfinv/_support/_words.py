"""Wording shared by messages."""


def counted(n: int, noun: str, plural: str = "") -> str:
    """``1 file``, ``1,200 files``."""
    return f"{n:,} {noun if n == 1 else plural or noun + 's'}"


def in_bytes(n_bytes: float) -> str:
    """``1,200.0 GB``, ``3.5 MB``, ``0.5 kB``."""
    size, unit = (1e9, "GB") if n_bytes >= 1e9 else (1e6, "MB") if n_bytes >= 1e6 else (1e3, "kB")
    return f"{n_bytes / size:,.1f} {unit}"
