"""Which layers a map has, and what they are called."""

from collections.abc import Callable

from mfinv._support import Floats
from mfinv.grid import Grid
from mfinv.io import Map
from mfinv.mapping._options import MapOptions
from mfinv.priors import DENSITY, INITIAL, VELOCITY


def layers_of(options: MapOptions) -> dict[str, str]:
    """The field behind each mean layer of a map."""
    if options.model == "gravity":
        return {"mean": "delta"} | {name: name for name in ("density", VELOCITY, INITIAL)}
    asked = {VELOCITY: options.velocity, "matter": options.matter}
    return {"mean": DENSITY} | {name: name for name in filter(asked.get, asked)}


def stacks_of(options: MapOptions) -> dict[str, str]:
    """The field behind each layer of samples. Those of matter give masses their errors."""
    names = {"mean": "samples", "matter": "matter_samples", "density": "density_samples"}
    fields = layers_of(options) if options.samples else {}
    return {names[layer]: field for layer, field in fields.items() if layer in names}


def std_of(layer: str) -> str:
    """The name of the layer that holds a mean layer's errors."""
    return "std" if layer == "mean" else f"{layer}_std"


def smoother(grid: Grid, length: float | None) -> Callable[[Floats], Floats]:
    """What smooths a sample, or a stack of them, as :meth:`Map.smoothed` does the mean."""
    if length is None:
        return lambda values: values
    return lambda values: Map(grid, {"sample": values}).smoothed(length)["sample"]
