"""The pixel files of dachshund (Stark et al. 2015), as its configuration describes them."""

from mfinv._support import PathLike
from mfinv.io.formats import Log, open_source
from mfinv.io.surveys._binary import read_rows
from mfinv.io.surveys._placing import join, place
from mfinv.parallel import ALONE, Team
from mfinv.survey import Survey


def read_dachshund_pixels(path: PathLike, n_rows: int | None = None, team: Team = ALONE) -> Survey:
    """Read rows ``x y z sigma delta``, of which there must be ``n_rows`` if that is given."""
    source, log = open_source(path), Log()
    if source.kind != "binary":
        raise source.error(f"it is {source.kind}, not dachshund's rows of five float64 numbers")
    pixels = join({source.name: read_rows(source, log, team, n_rows)}, log, team)
    return place(pixels, None, None, None, team).with_notes(*team.gather(log.close())[0])
