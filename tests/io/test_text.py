import gzip

import numpy as np
import pytest

import mfinv
from mfinv import InputError

HEADER = "x,y,z,delta,sigma\n"
ROWS = "1.5,2,10,-0.001,0.1\n1.5,2,11,0.25,0.2\n3,4,1200.5,0.5,0.3\n"
PLAIN = HEADER + ROWS
SPACED = PLAIN.replace(",", "  ")
EUROPEAN = PLAIN.replace(",", ";").replace(".", ",")

SPELLINGS = {
    "plain": PLAIN,
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 without a mark": PLAIN.encode("utf-16-be"),
    "code page": ("Mesuré à 3° près\n" + PLAIN).encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode()),
    "CRLF": PLAIN.replace("\n", "\r\n"),
    "CR": PLAIN.replace("\n", "\r"),
    "spaces": SPACED,
    "tabs": PLAIN.replace(",", "\t"),
    "tabs that align": PLAIN.replace(",", "\t").replace("1.5\t", "1.5\t\t"),
    "comma and space": PLAIN.replace(",", ", "),
    "semicolons and decimal commas": EUROPEAN,
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "spaces and decimal commas": EUROPEAN.replace(";", " "),
    "grouped thousands": EUROPEAN.replace("1200", "1.200"),
    "quoted": "".join('"' + line.replace(",", '","') + '"\n' for line in PLAIN.split()),
    "bars": "|x|y|z|delta|sigma|\n|-|-|-|-|-|\n"
    + "".join(f"|{row.replace(',', '|')}|\n" for row in ROWS.split()),
    "commented header": "# made today\n# " + SPACED,
    "commented CSV header over spaces": "#" + HEADER + ROWS.replace(",", " "),
    "comment that names columns": "# x y z are in Mpc/h, delta and sigma have no unit\n" + PLAIN,
    "comment below the header": HEADER + "# x and y are in Mpc/h\n" + ROWS,
    "title": "Survey of 2024, run 2\n\n" + PLAIN,
    "numbers in the title": "3 2.5\n" + SPACED,
    "blank rows": PLAIN.replace("\n", "\n\n,,,,\n"),
    "trailing commas": PLAIN.replace("\n", ",\n"),
    "trailing comment": SPACED.replace("0.2\n", "0.2  # doubtful\n"),
    "capitals": PLAIN.upper(),
    "rows reversed": HEADER + "\n".join(reversed(ROWS.split())),
    "columns reversed": "\n".join(",".join(reversed(row.split(","))) for row in PLAIN.split()),
    "Fortran": SPACED.replace("-0.001", "-1.0D-3"),
    "typeset minus": PLAIN.replace("-", "−"),
    "a column of names": "id,"
    + HEADER
    + "".join(f'"Q, {i}",{r}\n' for i, r in enumerate(ROWS.split())),
    "a named row in a comment": "name,"
    + HEADER
    + "a,"
    + ROWS.replace("\n", "\n%b,9,9,9,9,9\nc,")[:-2],
    "an unnamed index": "," + HEADER + "".join(f"{i},{r}\n" for i, r in enumerate(ROWS.split())),
    "rows named as R does": "x y z delta sigma\n"
    + "".join(f'"{i}" {r}\n' for i, r in enumerate(ROWS.replace(",", " ").split("\n")[:3], 1)),
    "IPAC": """\\ A comment
\\origin = 'a test'
|     x|     y|     z| delta| sigma|name|
|double|double|double|double|double|char|
| Mpc/h| Mpc/h| Mpc/h|      |      |    |
|  null|  null|  null|   -99|  null|null|
    1.5      2     10 -0.001    0.1  a b
    1.5      2     11   0.25    0.2
    1.5      2     12    -99    0.2    c
      3      4 1200.5    0.5    0.3    d
""",
    "the longest preamble": "# a remark\n" * 999 + PLAIN,
    "units in the header": SPACED.replace("x ", "x [Mpc/h] ").replace("z ", "z (h^-1 Mpc) "),
    "a row of units": HEADER + "Mpc/h,Mpc/h,Mpc/h,,\n" + ROWS,
    "header repeated": PLAIN + HEADER,
    "masked rows": PLAIN + "9,9,9,,1\n9,9,9,NaN,1\n9,9,9,#N/A,1\n9,9,9,1,0\n9,9,9,-9999,1\n",
}


def write(tmp_path, content):
    path = tmp_path / "pixels.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def assert_is_the_table(survey):
    table = np.column_stack([survey.points, survey.values, survey.sigma])
    np.testing.assert_array_equal(table, np.loadtxt(ROWS.split(), delimiter=","))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_reads_the_same(tmp_path, spelling):
    assert_is_the_table(mfinv.read(write(tmp_path, SPELLINGS[spelling])))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN.replace("0.25", "high"), "line 3: column delta holds 'high'"),
        (PLAIN.replace("-0.001", "low"), "line 2: column delta holds 'low'"),
        (PLAIN.replace("3,4", "#DIV/0!,4"), "line 4: column x holds '#DIV/0!'"),
        (PLAIN.replace("1200.5", "1_200"), "line 4: column z holds"),
        (PLAIN[:-5], "line 4 has 4 fields, but the table has 5"),
        (PLAIN.replace("1.5", "1,5"), "line 2 has 6 fields.*decimal commas"),
        (EUROPEAN.replace("0,25", "0.25"), "line 3: column delta holds '0.25'"),
        ("\n\n" + PLAIN.replace("3,4", ",4"), "line 6: x must be finite"),
        (PLAIN.replace("sigma", "weight"), "no column sigma or ivar"),
        (PLAIN.replace("y,", "x,"), "columns x and x could each be"),
        (PLAIN.replace("x,", "x [Mpc],"), "is in Mpc, which does not convert"),
        ("x y z delta flux sigma\n1 2 3 4 5 6\n", "both flux and delta"),
        ("ra dec redshift delta sigma\n1 95 2 0 1\n", "line 2: dec must lie"),
        ("ra dec redshift delta sigma\n1 5 4000 0 1\n", "line 2: the redshift must lie"),
        ("x y z flux sigma\n1 2 3 800 1\n", "not normalised"),
        (HEADER, "no rows"),
        ("# a remark\n" * 1000 + PLAIN, "at most 1,000 lines may lie above"),
        ("# a remark\n" * 2000 + PLAIN, "at most 1,000 lines may lie above"),
        ("Dear reader,\nthere is nothing here.\n", "no table"),
        (" \n", "no table"),
        (PLAIN.encode("utf-16")[:-1], "is cut"),
    ],
)
def test_a_fault_is_one_line_with_its_place(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"pixels\.txt: .*{message}") as error:
        mfinv.read(write(tmp_path, content))
    assert "\n" not in str(error.value)


def test_columns_without_a_header_must_be_named(tmp_path):
    path = write(tmp_path, ROWS)
    with pytest.raises(InputError, match=r"no header.*'columns'"):
        mfinv.read(path)
    assert_is_the_table(mfinv.read(path, columns=["x", "y", "z", "delta", "sigma"]))
    assert_is_the_table(mfinv.read(write(tmp_path, "a,b,c,d,e\n" + ROWS), columns=HEADER))


def test_a_comma_that_could_group_thousands_must_be_settled(tmp_path):
    path = write(tmp_path, "x;y;z;delta;sigma\n1;2;1,250;0;1\n")
    with pytest.raises(InputError, match=r"line 2: .*1,250.*'decimal'"):
        mfinv.read(path)
    assert [mfinv.read(path, decimal=mark).z[0] for mark in ",."] == [1.25, 1250]
