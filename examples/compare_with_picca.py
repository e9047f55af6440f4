"""How well the deltas that mfinv makes from raw spectra agree with picca's own.

python examples/compare_with_picca.py SPECTRA CATALOGUE PICCA_DELTAS
"""

import argparse

import numpy as np

import mfinv

SAME_PLACE = 0.01  # Mpc/h between two sightlines to one quasar
HALF_PIXEL = 0.3  # Mpc/h


def correlations(ours: mfinv.Survey, theirs: mfinv.Survey) -> list[float]:
    """For each forest in both surveys, which share a frame. Ours is averaged on their pixels."""
    found = []
    for line, position in enumerate(ours.xy):
        apart = np.hypot(*(theirs.xy - position).T)
        if apart.min() < SAME_PLACE:
            own, other = ours.pixels_of(line), theirs.pixels_of(apart.argmin())
            z = theirs.z[other]
            edges = [z[0] - HALF_PIXEL, *(z[1:] + z[:-1]) / 2, z[-1] + HALF_PIXEL]
            n = np.histogram(ours.z[own], edges)[0]
            total = np.histogram(ours.z[own], edges, weights=ours.values[own])[0]
            found.append(np.corrcoef(total[n > 0] / n[n > 0], theirs.values[other][n > 0])[0, 1])
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("spectra", "catalogue", "picca_deltas"):
        parser.add_argument(name)
    arguments = parser.parse_args()
    ours = mfinv.read(arguments.spectra, quasars=arguments.catalogue)
    found = correlations(ours, mfinv.read(arguments.picca_deltas, frame=ours.frame))
    print(f"{len(found)} forests; correlation {np.median(found):.2f} (least {min(found):.2f})")


if __name__ == "__main__":
    main()
