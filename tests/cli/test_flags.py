import argparse
import re
from pathlib import Path

import pytest

import mfinv
from mfinv.cli import main
from mfinv.cli._flags import flag_of, in_todays_words, released_flags
from mfinv.cli._main import COMMANDS, _parser

ROOT = Path(__file__).parents[2]
SURFACE = (ROOT / "tests/public_surface.txt").read_text("utf-8")


def actions_of(command):
    (subparsers,) = _parser(command)._subparsers._group_actions
    return subparsers.choices[command]._option_string_actions


def abbreviations(flags):
    """What argparse itself makes of each beginning of each flag."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.error = lambda message: pytest.fail(message)
    for flag in flags:
        parser.add_argument(flag, dest="meant", action="store_const", const=flag)
    for short in {flag[:n] for flag in flags for n in range(3, len(flag) + 1)}:
        try:
            yield short, parser.parse_args([short]).meant
        except pytest.fail.Exception:
            continue


@pytest.mark.parametrize("release", [1, 2])
@pytest.mark.parametrize("command", COMMANDS)
def test_released_flags_and_their_abbreviations_keep_their_meaning(command, release):
    listed = set(re.findall(rf"^mfinv {command} (--\S+)$", SURFACE, re.MULTILINE))
    released, today = set(released_flags(command, release)), actions_of(command)
    assert released <= listed
    earlier = dict(abbreviations(released_flags(command, release - 1)))
    for short, flag in abbreviations(released):
        flag = earlier.get(short, flag)
        is_taken = short in listed - released - {"--check"}
        assert not is_taken, f"{short} has always meant {flag}"
        word, _, with_value = in_todays_words(command, [short, "new.h5", f"{short}=a=b"])
        assert with_value == f"{word}=a=b"
        assert word == flag or today[word].dest == flag[2:]
    assert set(in_todays_words(command, sorted(listed))) <= set(today)


def test_check_is_short_for_checkpoint_only_before_one(tmp_path):
    stored, new = ROOT / "tests/stored/version_1", tmp_path / "new.h5"
    for checkpoint in (new, stored / "checkpoint.h5", stored.parent / "version_2/chains.h5"):
        assert in_todays_words("map", ["--check", str(checkpoint)])[0] == "--checkpoint"
    for rest in ([], ["-o"], [tmp_path], [stored / "survey.h5"], [stored / "map.fits"], ["a*.gz"]):
        assert in_todays_words("map", ["--check", *map(str, rest)])[0] == "--check"


def test_other_words_are_left_alone():
    words = ["velocity", "-", "", "-1", "--e", "--errors", "--unknown", "--", "--velocity"]
    assert in_todays_words("map", words) == words


def test_old_and_new_names_do_the_same(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    said = []
    for mock, cut in (
        ("--sightlines 5 --smoothing 1 --fl 0.3", "--sightl 0:2"),
        ("--n-sightlines 5 --initial-smoothing 1 --zero-flux-noise 0.3", "--keep-sightlines 0:2"),
    ):
        assert main(f"simulate --method lognormal --shape 8 {mock}".split()) == 0
        assert main(f"info survey.h5 {cut}".split()) == 0
        said.append(capsys.readouterr().out)
    assert said[0] == said[1] and "kept 2 of 5" in said[0]


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("simulate --smoothing 1", "--initial-smoothing does not go"),
        ("simulate --velocity v", "--velocity-field needs"),
        ("map a --model low-resolution --velocity strong", "--fit-velocity belongs"),
    ],
)
def test_messages_use_the_new_names(words, named, capsys):
    assert main(words.split()) == 1
    assert named in capsys.readouterr().err


def test_help_and_docs_show_only_the_new_names():
    old = {f for c in COMMANDS for f in released_flags(c) if flag_of(f[2:], c) != f}
    pattern = re.compile(
        rf"^(?!python examples|\| `--\S+` \| `--).*({'|'.join(old)})(?![\w-])", re.M
    )
    pages = [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    files = [*pages, *Path(mfinv.__file__).parent.rglob("*.py")]
    assert not [file.name for file in files if pattern.search(file.read_text("utf-8"))]
