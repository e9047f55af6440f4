"""Temperature against density, and the (T̄, β) plane: the paper's χ² map and the evidence."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import SymLogNorm, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from mfinv.plot._figure import ALERT, INK, cell_edges, label_of, legend_entries, new_figure

if TYPE_CHECKING:
    from mfinv.analysis.eos import EquationOfState, Estimate, Scan
    from mfinv.models import Thermal

_CHI2_TICKS = np.array([0.2, 0.5, 0.7, 0.8, 0.9, 1, 1.2, 1.5, 2, 3, 5])
_RADIUS_68 = 1.51  # standard deviations, for two parameters at once


def equation_of_state(
    scan: Scan, fit: EquationOfState | None = None, truth: Thermal | None = None
) -> Figure:
    """Draw a scan's reduced χ² with its χ² = 1 boundary, and its evidence.

    If the fit is calibrated, a panel above them shows its temperature against density.

    Parameters
    ----------
    scan : Scan
        The fits in the plane of T̄ and β.
    fit : EquationOfState, optional
        Its estimates are drawn as 68% regions, and a peak at an unphysical β as a ring.
    truth : Thermal, optional
        The model that made a mock.
    """
    calibrated = None if fit is None else fit.calibrated
    figure = new_figure(11, 4.8 if calibrated is None else 9.0)
    places = figure.add_gridspec(1 if calibrated is None else 2, 2)
    left = figure.add_subplot(places[-1, 0])
    right = figure.add_subplot(places[-1, 1], sharex=left, sharey=left)
    right.tick_params(labelleft=False)
    rows, columns = np.argsort(scan.temperatures), np.argsort(scan.betas)
    log_edges = cell_edges(np.log(scan.temperatures[rows]), 0.2)
    edges = cell_edges(scan.betas[columns], 0.1), np.exp(log_edges)
    cells = np.ix_(rows, columns)

    log_chi2 = np.log(scan.reduced_chi2[cells].clip(_CHI2_TICKS[0], _CHI2_TICKS[-1]))
    norm = TwoSlopeNorm(0, min(log_chi2.min(), -0.11), max(log_chi2.max(), 0.19))
    bar = figure.colorbar(left.pcolormesh(*edges, log_chi2, norm=norm, cmap="RdBu_r"), extend="max")
    ticks = _CHI2_TICKS[(np.log(_CHI2_TICKS) >= norm.vmin) & (np.log(_CHI2_TICKS) <= norm.vmax)]
    bar.set_ticks(np.log(ticks).tolist(), labels=[f"{tick:g}" for tick in ticks])
    boundary = scan.boundary[columns]
    if np.isfinite(boundary).any():
        left.plot(scan.betas[columns], boundary, ".-", color=INK, label=r"$\chi^2 = 1$")
    left.set_title(
        r"reduced $\chi^2$" + ", less the pixels set aside" * bool(scan.outlier_fraction.any())
    )

    fall = scan.log_evidence[cells] - scan.log_evidence.max()
    scale = SymLogNorm(10, vmin=min(fall.min(), -10), vmax=0)
    figure.colorbar(right.pcolormesh(*edges, fall, norm=scale, cmap="Blues"))
    right.set_title("log of the evidence, below its highest")
    if fit is not None:
        _draw(right, fit.peak, "orange", "peak, for lognormal gas at rest")
        if fit.calibrated is not None:
            _draw(right, fit.calibrated, ALERT, "calibrated, for real gas")

    unsettled = np.nonzero(~scan.converged)
    for axes in (left, right):
        if truth is not None:
            label = "truth" if axes is left else None
            axes.plot(truth.beta, truth.temperature, "P", ms=10, color="w", mec=INK, label=label)
        axes.set(xlabel=r"$\beta$", yscale="log")
    if len(unsettled[0]):
        where = scan.betas[unsettled[1]], scan.temperatures[unsettled[0]]
        left.plot(*where, "x", color=INK, label="not converged")
    left.set_ylabel(r"$\bar T$ [K]")
    marked = scan.temperatures[rows][:: 1 + len(rows) // 12]
    left.set_yticks(marked, [f"{temperature:,.0f}" for temperature in marked])
    left.minorticks_off()
    entries = legend_entries([left, right])
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=5, frameon=False)
    if calibrated is not None:
        _draw_temperatures(figure.add_subplot(places[0, :]), calibrated, truth)
    return figure


def _draw_temperatures(axes: Axes, estimate: Estimate, truth: Thermal | None) -> None:
    """The 68% band of the temperature at each density, and the pivot with its two errors."""
    assert estimate.pivot is not None
    temperature, density = estimate.pivot.temperature, estimate.pivot.density
    densities = np.geomspace(min(0.5, density.value / 6), 6 * max(density.value, 1), 101)
    band = [estimate.temperature_at(each) for each in densities]
    low, high = [each.low for each in band], [each.high for each in band]
    label = rf"68% interval, assuming $\beta$ = {estimate.beta}"
    axes.fill_between(densities, low, high, color=ALERT, alpha=0.2, linewidth=0, label=label)
    axes.plot(densities, [each.value for each in band], color=ALERT, linewidth=1)
    axes.errorbar(
        density.value,
        temperature.value,
        [[temperature.value - temperature.low], [temperature.high - temperature.value]],
        [[density.value - density.low], [density.high - density.value]],
        fmt="o",
        color=INK,
        label=f"measured: {estimate.pivot}",
    )
    if truth is not None:
        true = truth.temperature_of(np.log(densities))
        axes.plot(densities, true, "--", color=INK, label="truth")
    axes.set(xscale="log", yscale="log", xlim=densities[[0, -1]])
    axes.set(xlabel=label_of("density"), ylabel=label_of("temperature"))
    for axis, steps in ((axes.xaxis, (1, 2, 5)), (axes.yaxis, (1, 1.5, 2, 3, 5, 7))):
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter("{x:,g}")
    axes.minorticks_off()
    axes.legend(loc="upper left", frameon=False)


def _draw(axes: Axes, estimate: Estimate, colour: str, label: str) -> None:
    if estimate.caveat:  # its region may dwarf the map
        where = estimate.beta.value, estimate.temperature.value
        axes.plot(*where, "o", color=colour, mfc="none", label="peak, at an unphysical β")
        return
    variances, directions = np.linalg.eigh(estimate.covariance)
    angle = np.linspace(0, 2 * np.pi, 100)
    circle = _RADIUS_68 * np.array([np.cos(angle), np.sin(angle)])
    log_temperature, beta = estimate.mean[:, None] + directions * np.sqrt(abs(variances)) @ circle
    axes.plot(beta, np.exp(log_temperature), color=colour, label=f"{label}: 68% region")
    axes.plot(estimate.beta.value, estimate.temperature.value, "o", color=colour, ms=4)
