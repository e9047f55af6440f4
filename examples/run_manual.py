"""Run the code on pages of the manual as a reader would, and redraw their pictures.

python examples/run_manual.py docs/gallery.md
python examples/run_manual.py docs/tutorials/*.md --data FOLDER

A page's own pictures are those that it shows from docs/images/NAME/, where NAME is the page's.
Its code must write each of them, so that a picture cannot drift from the code beside it.
"""

import argparse
import contextlib
import json
import re
import shlex
import tempfile
from pathlib import Path

from PIL import Image

from mfinv import cli

ROOT = Path(__file__).resolve().parents[1]
# The reader's own files, and the real ones that stand in for them.
FILES = {
    "spectra/": "boss",
    "quasars.fits.gz": "boss/quasars.fits.gz",
    "deltas/": "picca/eboss_ivar",
    "pixel_radecz.bin": "clamato2017/pixel_radecz.bin",
    "galaxies.dat": "cosmos/cat_galxcorr_cl2017_uniq.dat",
    "quasar.txt.gz": "spectra/q0002m422.txt.gz",
    "pixel_data.bin": "stripe82/pixel_data.bin",
    "run.cfg": "stripe82/run.cfg",
}
NOT_CONVERGED = 3  # an exit status; the command has warned, and written its files
WIDEST = 1100  # pixels


def blocks_of(page):
    """The language and the code of each block of a page, or each cell of a notebook."""
    text = page.read_text(encoding="utf-8")
    if page.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        return [("python", "".join(c["source"])) for c in cells if c["cell_type"] == "code"]
    return re.findall(r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def commands_in(code):
    """The arguments of each mfinv command in a block of shell."""
    lines = re.findall(r"^mfinv ([^>|\n]*)", code.replace("\\\n", ""), re.MULTILINE)
    return [shlex.split(line, comments=True) for line in lines]


def files_of(page):
    """Those of FILES that a page's code reads."""
    words = {word for _, code in blocks_of(page) for word in re.findall(r"[\w./]+", code)}
    return [name for name in FILES if name in words]


def pictures_of(page):
    """The names of the pictures that a page's code must write."""
    return re.findall(rf"images/{page.stem}/([\w-]+\.png)", page.read_text(encoding="utf-8"))


def run(page, data, command=cli.main):
    """Run a page in the working folder, and return its variables."""
    for name in files_of(page):
        Path(name).symlink_to(data / FILES[name])
    variables = {"__name__": "reader"}
    for language, code in blocks_of(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), variables)
        else:
            for arguments in commands_in(code):
                if (status := command(arguments)) not in (0, NOT_CONVERGED):
                    raise RuntimeError(f"mfinv {shlex.join(arguments)} ended with status {status}")
    return variables


def keep_small(picture, folder):
    image = Image.open(picture).convert("RGB")
    image.thumbnail((WIDEST, WIDEST), Image.Resampling.LANCZOS)
    folder.mkdir(exist_ok=True)
    image.quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=2).save(
        folder / picture, optimize=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="+", type=Path)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/data")
    arguments = parser.parse_args()
    data = arguments.data.resolve()
    for page in [page.resolve() for page in arguments.pages]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run(page, data)
            for picture in pictures_of(page):
                keep_small(picture, ROOT / "docs/images" / page.stem)


if __name__ == "__main__":
    main()
