"""The compiled loops of :class:`NeighbourCovariance`, in the precision of the modes given."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mfinv._support import Floats, Ints, compiled

LANES = 16  # modes that are summed side by side, as one band


@compiled
def split_modes(values: Any, size: int, parts: Floats) -> None:
    """The real and imaginary parts of real FFTs of ``size`` nodes, repeated as far as wanted."""
    n_own = min(values.shape[1], parts.shape[2])
    for line in range(len(values)):
        real, imaginary = parts[line, 0], parts[line, 1]
        for mode in range(n_own):
            real[mode], imaginary[mode] = values[line, mode].real, values[line, mode].imag
        for mode in range(n_own, min(size, len(real))):
            real[mode], imaginary[mode] = real[size - mode], -imaginary[size - mode]
        for mode in range(size, len(real)):
            real[mode], imaginary[mode] = real[mode - size], imaginary[mode - size]


@compiled
def sum_pairs(
    targets: Floats,
    target_size: int,
    sources: Floats,
    source_size: int,
    whole: int,
    near: Ints,
    table: Floats,
    n_bands: Ints,
    root_step: float,
    modes: Floats,
    phase: complex,
    totals: Any,
) -> None:
    """Each target's modes: those of the ``near`` sources, times their rows of the table.

    The table, ``(band, row, lane)``, is for a ring of ``whole`` nodes, of which either side may use
    every few. Its rows are ``root_step`` apart in the root of the distance, and each reaches
    ``n_bands`` of its bands.
    """
    x, y, w = sources[near, 0], sources[near, 1], sources[near, 2]
    places, ends = np.empty(len(near)), np.empty(len(table) + 1, np.uint32)
    rows, lines = np.empty(len(near), np.uint32), np.empty(len(near), np.uint32)
    shares, sums = np.empty(len(near), np.float32), np.empty((2, len(table) * LANES), modes.dtype)
    for target in range(len(targets)):
        a, b, c = targets[target]
        for n in range(len(near)):
            squared = (x[n] - a) ** 2 + (y[n] - b) ** 2 + (w[n] - c) ** 2
            places[n] = min(np.sqrt(np.sqrt(squared)) / root_step, len(n_bands) - 2)
        # A counting sort puts the pairs with the most bands first, so a band's are the first few.
        ends[:] = 0
        for n in range(len(near)):
            ends[n_bands[np.uint32(places[n])]] += 1
        n_before = 0
        for count in range(len(table), -1, -1):
            ends[count], n_before = n_before, n_before + ends[count]
        for n in range(len(near)):
            row = np.uint32(places[n])
            slot = ends[n_bands[row]]
            rows[slot], lines[slot], shares[slot] = row, near[n], places[n] - row
            ends[n_bands[row]] = slot + 1
        band = 0
        while band < len(table) and ends[band + 1]:
            # On a coarser ring than the table's, short waves repeat the long ones.
            mode = band * LANES % source_size
            _sum_band(table, rows, shares, modes, lines, sums, np.int64(ends[band + 1]), band, mode)
            band += 1
        _fold(sums[0, : band * LANES], sums[1], phase, whole, target_size, totals[target])


@intrinsic
def _sum_band(typer, table, rows, shares, modes, lines, sums, n_pairs, band, mode):  # type: ignore[no-untyped-def]
    """For each part, real and imaginary, and with ``lanes = arange(LANES)``::

        value = (1 − shares[n]) table[band, rows[n]] + shares[n] table[band, rows[n] + 1]
        sums[part, band LANES + lanes] = Σ value modes[lines[n], part, mode + lanes]

    over ``n < n_pairs``. Numba has no vectors of its own, and its loops over so few modes take
    several times as long, so this one is written for LLVM.
    """
    signature = types.void(table, rows, shares, modes, lines, sums, n_pairs, band, mode)

    def generate(context: Any, code: Any, signature: Any, given: Any) -> None:
        arrays = {
            name: (kind, value)
            for name, kind, value in zip(_ARRAYS, signature.args, given, strict=False)
        }
        n_pairs, band, mode = given[len(_ARRAYS) :]
        index, flags = n_pairs.type, ("contract",)

        def address(name: str, *indices: Any) -> Any:
            kind, value = arrays[name]
            array = context.make_array(kind)(context, code, value)
            return cgutils.get_item_pointer(context, code, kind, array, indices)

        def lanes(name: str, *indices: Any) -> Any:
            first = address(name, *indices)
            element = context.get_data_type(arrays[name][0].dtype)
            return code.bitcast(first, ir.VectorType(element, LANES).as_pointer())

        wide = ir.VectorType(context.get_data_type(modes.dtype), LANES)
        totals = [cgutils.alloca_once_value(code, wide(None)) for _ in range(2)]
        with cgutils.for_range(code, n_pairs) as pair:
            row, line = (code.zext(code.load(address(n, pair.index)), index) for n in _INDICES)
            low, high = (
                code.load(lanes("table", band, code.add(row, index(k)), index(0)), align=4)
                for k in range(2)
            )
            share, one = low.type(None), code.load(address("shares", pair.index))
            for lane in range(LANES):
                share = code.insert_element(share, one, index(lane))
            value = code.fadd(low, code.fmul(share, code.fsub(high, low), flags=flags), flags=flags)
            value = code.fpext(value, wide)
            for part, total in enumerate(totals):
                source = code.load(lanes("modes", line, index(part), mode), align=4)
                product = code.fmul(value, source, flags=flags)
                code.store(code.fadd(code.load(total), product, flags=flags), total)
        for part, total in enumerate(totals):
            into = lanes("sums", index(part), code.mul(band, index(LANES)))
            code.store(code.load(total), into, align=4)

    return signature, generate


_ARRAYS, _INDICES = ("table", "rows", "shares", "modes", "lines", "sums"), ("rows", "lines")


@compiled
def _fold(
    real: Floats, imaginary: Floats, phase: complex, whole: int, size: int, modes: Any
) -> None:
    """From the first modes of a ring of ``whole`` nodes, those of every few: ``size`` in all."""
    n_waves = min(len(real), whole // 2 + 1)
    n_plain = min(n_waves, (size + 1) // 2)
    for wave in range(n_plain):
        modes[wave] = phase * complex(real[wave], imaginary[wave])
    modes[n_plain:] = 0
    mode = n_plain % size
    for wave in range(n_plain, n_waves):
        value = phase * complex(real[wave], imaginary[wave])
        if 2 * mode <= size:
            modes[mode] += value
        if 2 * wave < whole and (mode == 0 or 2 * mode >= size):
            modes[size - mode if mode else 0] += value.conjugate()
        mode = mode + 1 if mode + 1 < size else 0


@compiled
def copy_scaled(source: Floats, scale: Floats, into: Floats, rows: Ints) -> None:
    """``into[rows, :n] = source[:, :n] * scale``, and zero in any columns past its ``n``."""
    for row in range(len(rows)):
        given, line = source[row], into[rows[row]]
        for node in range(len(scale)):
            line[node] = given[node] * scale[node]
        line[len(scale) :] = 0
