import pytest

from mfinv.cli import main


def test_info_says_what_was_found_and_dropped(data, capsys):
    assert main(["info", str(data / "picca/desi_linear"), "--dec", "60", "90"]) == 0
    out = capsys.readouterr().out
    for text in ("53 sightlines", "one table a forest", "from IVAR", "outside Dec 60 to 90"):
        assert text in out


def test_info_reads_a_spectrum_with_its_error(data, capsys):
    flux, error = (str(data / f"spectra/UM184_n{part}.fits") for part in "FE")
    assert (
        main(["info", flux, "--error", error, "--quasar-redshift", "3", "--forest", "1100", "1150"])
        == 0
    )
    assert "redshift  2.620 to 2.784" in capsys.readouterr().out


def test_sightlines_are_chosen_by_index(data, capsys):
    pixels = str(data / "stripe82/pixel_data.bin")
    assert main(["info", pixels, "--sightlines", ":3,7,49:"]) == 0
    assert "6 sightlines" in capsys.readouterr().out
    assert main(["info", pixels, "--sightlines", "51"]) == 1


def test_a_bad_file_costs_one_line(tmp_path, capsys):
    (path := tmp_path / "pixels.csv").write_text("x,y,z,delta,sigma\n1,2,3,four,5\n")
    assert main(["info", str(path)]) == 1
    expected = f"mfinv: error: {path}: line 2: column delta holds 'four', not a number\n"
    assert capsys.readouterr().err == expected


def test_info_warns_as_other_commands_do(tmp_path, capsys):
    (tmp_path / "pixels.csv").write_text("x,y,z,delta,sigma\n1,2,3,0,1\n1,2,30000,0,1\n")
    assert main(["info", str(tmp_path / "pixels.csv")]) == 0
    assert "warning: the survey is 3e+04 Mpc/h deep" in capsys.readouterr().err


@pytest.mark.parametrize("command", ["info", "map", "plot"])
def test_help_has_an_example(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert f"example:\n  mfinv {command} " in capsys.readouterr().out


def test_info_shows_the_resolution_and_what_the_continuum_fit_removed(data, capsys):
    assert main(["info", str(data / "picca/eboss_pk1d")]) == 0
    out = capsys.readouterr().out
    assert "fwhm      median 180.2 km/s" in out
    assert "continuum mean not measured; slope not measured" in out


def test_options_give_the_continuum_and_the_medium(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "~$q.txt").write_text("4000 40 1\n4001 45 1\n")
    (tmp_path / "~c.txt").write_text("3900 50\n4100 50\n")
    for continuum in ("~c.txt", "50"):
        assert main(["info", "~$q.txt", "--continuum", continuum, "--medium", "air"]) == 0
        out = capsys.readouterr().out
        assert "median 0.02;" in out and "4001.1 to 4002.1 Å" in out
