"""The pixels that a table's masks and quality flags reject."""

import numpy as np

from mfinv._support import Bools, Floats
from mfinv.errors import InputError
from mfinv.io.formats._log import Log, is_placeholder
from mfinv.io.formats._table import Table

# If nothing shows a mask's sense, its rarer value marks the bad pixels, up to this share of them.
_MOST_REJECTED = 0.25
_MAYBE_GRADES = ("quality", "status")  # columns that may grade the whole source, not its pixels
_ROLES = ("good", "flags", "status", "mask")


def flagged(table: Table, values: Floats, sigma: Floats | None, log: Log) -> Bools:
    """Which of ``values`` the table marks as bad."""
    is_broken = ~np.isfinite(values) | (values == 0)
    if sigma is not None:
        is_broken |= ~(sigma > 0) | np.isinf(sigma)
    bad = np.zeros(values.shape, dtype=bool)
    for column in table.playing(*_ROLES):
        # COS's weights say which of its flags matter.
        if column.name == "dq" and table.first("good"):
            continue
        one = table.with_only(column)
        role = one.require(*_ROLES)
        marks = _marks(one, role)
        if marks is None:
            log.warn(f"column {column.label} holds words, and was not used as a mask")
            continue
        if marks.size != values.size:
            log.warn(f"column {column.label} is not one number a pixel, and was not used as a mask")
            continue
        marks = np.where(is_placeholder(marks), np.nan, marks).reshape(values.shape)
        if role == "mask":
            role = _sense(one, marks, is_broken, log)
        rejected, rule = _rejected(table, role, marks)
        if rejected.all() and column.name in _MAYBE_GRADES:
            log.warn(f"column {column.label} is {rule} at every pixel; it was not used as a mask")
        elif rejected.any():
            log.note(f"pixels are taken as bad where column {column.label} is {rule}")
            bad |= rejected
    return bad


def _marks(table: Table, role: str) -> Floats | None:
    """A column's numbers, or its words as numbers if they are all true or false."""
    try:
        return table.numbers(role)
    except InputError:
        words = np.char.lower(np.char.strip(np.asarray(table.raw(role)).astype(str)))
        is_true = np.isin(words, ("true", "t", "yes"))
        is_truth_value = is_true | np.isin(words, ("false", "f", "no"))
        return is_true.astype(np.float64) if is_truth_value.all() else None


def _rejected(table: Table, role: str, marks: Floats) -> tuple[Bools, str]:
    """The pixels that a column rejects, and the rule in words. A blank mark rejects none."""
    if role == "good":
        return marks <= 0, "0"
    if role == "status":
        return np.abs(marks - 1) > 0, "not 1"
    serious = table.keyword("SDQFLAGS")
    if serious.isdecimal():  # HST's serious data quality flags
        bits = np.nan_to_num(marks).astype(np.int64)
        return (bits & (int(serious) % 2**63)) != 0, f"flagged with a bit of {serious}"
    return np.abs(marks) > 0, "not 0"


def _sense(table: Table, marks: Floats, is_broken: Bools, log: Log) -> str:
    """Whether a mask marks the "good" pixels or "flags" the bad: programs differ."""
    label = table.label("mask")
    is_set = np.abs(marks) > 0
    is_clear = marks == 0
    if table.writer:
        return "good" if table.writer == "PypeIt" else "flags"
    holds_bits = is_clear.any() and (marks[is_set] != 1).any()
    if holds_bits or not is_set.any():
        return "flags"
    if not is_clear.any():
        return "good"
    # Pipelines often leave a zero or NaN in the pixels that they reject.
    broken_if_set = is_broken[is_set].mean()
    broken_if_clear = is_broken[is_clear].mean()
    if abs(broken_if_set - broken_if_clear) > 0.5:
        return "flags" if broken_if_set > broken_if_clear else "good"
    share = is_set.sum() / (is_set | is_clear).sum()
    remedy = f"the option 'columns' settles it, as {label}=bad or {label}=good"
    if _MOST_REJECTED < share < 1 - _MOST_REJECTED:
        raise InputError(
            f"{table.name}: column {label} marks {share:.0%} of the pixels, which could be the bad "
            f"or the good ones; {remedy}"
        )
    log.warn(f"column {label} was taken to mark bad pixels by its rarer value; {remedy}")
    return "flags" if share < 0.5 else "good"
