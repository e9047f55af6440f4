import subprocess
import sys

SCRIPT = """
import contextlib, io, sys
from mfinv.cli._main import COMMANDS, main
for command in COMMANDS:
    for flag in ("--help", "--no-such-flag"):
        with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
            main([command, flag])
    slow = {"astropy", "matplotlib", "numba", "pylops", "scipy"} & set(sys.modules)
    assert not slow, f"mfinv {command} loads {slow}"
"""


def test_help_and_mistyped_options_wait_for_no_slow_library():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr.splitlines()[-1]
    assert done.stderr.count("mfinv: error:") == 13
