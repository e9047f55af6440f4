import base64
import importlib.util
import json
import re
import shutil

import numpy as np
import pytest
from astropy.table import Table
from planted import balls

from mfinv import Grid, SkyFrame, find_structures
from mfinv.cli import main
from mfinv.io import Map, write_catalogue, write_map
from mfinv.plot import write_viewer

FRAME = SkyFrame.around([359.9, 0.1], [-30.1, -29.9], 2.3)
GRID = Grid.of_cells((21, 17, 25), (42, 34, 50), (-21, -17, 3900))
FIELD = balls(GRID, ((-8, 4, 3925), 7, -0.3), ((10, -6, 3913), 7, 0.2))
NAME = "</script><img src=x onerror=alert(1)> $é"
BROWSER = shutil.which("chromium") or shutil.which("chromium-browser")
FLAGS = """--disable-gpu --enable-unsafe-swiftshader --disable-quic --no-first-run
    --disable-background-networking --disable-component-update --disable-sync"""


def scene_in(path):
    return json.loads(re.search(r'application/json">(.*?)</script>', path.read_text("utf-8"))[1])


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=BROWSER, args=FLAGS.split())
        page = browser.new_page(viewport={"width": 1000, "height": 700}, offline=True)
        page.set_default_timeout(120_000)
        yield page
        browser.close()


@pytest.mark.filterwarnings("ignore:when this map was made")
@pytest.mark.skipif(BROWSER is None, reason="there is no Chromium on the PATH")
def test_the_page_works_offline_in_a_browser(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    layers = {"mean": FIELD, "std": np.full(GRID.shape, 0.125)}
    map = Map(GRID, layers, frame=FRAME, sightlines=np.array([[0, 0, 3900, 3950]]), warnings=[NAME])
    write_map("<b>.fits", map)
    write_catalogue("found.ecsv", find_structures(Map(GRID, layers, frame=FRAME)))
    galaxy = (NAME, *FRAME.to_sky([12, 10, 3925]))
    write_catalogue("galaxies.ecsv", Table(rows=[galaxy], names=["name", "ra", "dec", "redshift"]))
    options = ["--galaxies", "galaxies.ecsv", "--structures", "found.ecsv", "-o", "map.html"]
    assert main(["view", "<b>.fits", *options]) == 0
    faults, requests = [], []
    for event in ("pageerror", "dialog"):
        page.on(event, lambda fault: faults.append(fault))
    page.on("request", lambda request: requests.append(request.url[:5]))
    page.goto((tmp_path / "map.html").as_uri())
    page.wait_for_selector("body[data-ready]")

    def point_at(x, y, expected):
        box = page.locator("#slice2 .nsewdrag").bounding_box()
        right, down = (x + 21) / 42, (17 - y) / 34
        page.mouse.move(box["x"] + right * box["width"], box["y"] + down * box["height"])
        page.locator("#pointer", has_text=expected).wait_for()

    ra, dec, redshift = FRAME.to_sky([-8, 2, 3925])
    point_at(-8, 2, f"RA {ra:.4f}°, Dec {dec:.4f}°  ·  redshift {redshift:.4f}")
    assert ra > 359 and page.inner_text("#place").endswith("mean = -0.300")
    point_at(12, 10, f"name {NAME}")
    page.fill("#slider2", "6")
    point_at(10, -2, "10.0, -2.0, 3913.0 Mpc/h · mean = 0.200")
    page.select_option("#layer", "std")
    point_at(0, 8, "std = 0.125")
    assert page.inner_text("#warnings") == f"Warning: {NAME}"
    assert all(key in page.inner_text("#legend") for key in ("dense gas", "galaxy", "void", "grey"))
    assert page.text_content("#slice2 .cbtitle") == "error of flux contrast"
    page.select_option("#layer", "mean")
    veil = np.array(page.evaluate("element('slice2').data[1].z"))
    assert veil[8, 10] == 1 and veil[0, 0] == 0
    assert page.inner_text("h1") == "<b>.fits"
    kinds = page.evaluate("element('space').data.map((trace) => trace.type)")
    assert kinds.count("mesh3d") == 2 and page.locator("#space canvas").count()
    assert not faults and set(requests) <= {"file:", "data:", "blob:"}


def test_a_large_map_is_thinned_and_its_surfaces_stay_in_place(tmp_path):
    grid = Grid.of_cells((100, 90, 80), (100, 90, 80))
    map = Map(grid, {"mean": balls(grid, ((30, 50, 40), 15, -0.3))})
    assert "thinned to 50 × 45 × 40 voxels" in write_viewer(tmp_path / "map.html", map)
    surfaces = scene_in(tmp_path / "map.html")["surfaces"][-1]
    points = np.frombuffer(base64.b64decode(surfaces["dense"]["points"]), "<f4").reshape(3, -1).T
    assert np.linalg.norm(points - [30, 50, 40], axis=1) == pytest.approx(15, abs=0.7)
    assert not surfaces["empty"]["faces"]


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"\[view\]"):
        write_viewer(tmp_path / "map.html", Map(GRID, {"mean": FIELD}))


@pytest.mark.parametrize(
    ("z", "geometry"),
    [
        (GRID.z, b"STRUCTURED_POINTS\nDIMENSIONS 21 17 25\nORIGIN -20.0 -16.0 3901.0\nSPACING 2.0"),
        (GRID.z**2, b"Z_COORDINATES 25 double\n" + (GRID.z**2).astype(">f8").tobytes()),
    ],
    ids=["even", "uneven"],
)
def test_vtk_holds_the_grid_and_each_layer_with_x_varying_fastest(z, geometry, tmp_path):
    layers = {"mean": FIELD, "samples": np.array([-FIELD, FIELD])}
    write_map(tmp_path / "map.h5", Map(Grid(GRID.x, GRID.y, z), layers))
    assert main(["view", str(tmp_path / "map.h5"), "-o", str(tmp_path / "map.vtk")]) == 0
    header, *blocks = re.split(rb"SCALARS \w+ float 1\n.*\n", (tmp_path / "map.vtk").read_bytes())
    assert geometry in header and header.endswith(b"POINT_DATA 8925\n")
    for block, expected in zip(blocks, (FIELD, -FIELD), strict=True):
        assert np.frombuffer(block[:-1], ">f4") == pytest.approx(expected.ravel("F"))


def test_the_galaxies_columns_can_be_named_in_plot_and_view(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_map("map.h5", Map(GRID, {"mean": FIELD}, frame=FRAME))
    Table(rows=[FRAME.to_sky([12, 10, 3925])], names=["a", "b", "c"]).write("odd.csv")
    for command in ("plot", "view"):
        words = [command, "map.h5", "--galaxies", "odd.csv", "--columns", "a=ra,b=dec,c=redshift"]
        assert main(words) == 0
    assert scene_in(tmp_path / "map.html")["galaxies"][0]["at"] == pytest.approx([12, 10, 3925])
