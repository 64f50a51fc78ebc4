import re

import numpy as np
import pytest

from clebschjax.cli.tables import read_states

STATES = np.array([[1.5, -2.0, 0.003], [4.0, 0.25, -6e5]])
PLAIN = "1.5,-2,3e-3\n4,0.25,-6e5\n"
COMMAS = "1,5;-2;0,003\n4;0,25;-6E+05\n"


@pytest.fixture
def read(tmp_path):
    def read(content, dim=3):
        path = tmp_path / "states"
        with path.open("wb") as file:
            if isinstance(content, np.ndarray):
                np.save(file, content)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
        return read_states(path, dim)

    return read


@pytest.mark.parametrize(
    "content",
    [
        STATES,
        np.asfortranarray(STATES.astype(">f8")),
        *(PLAIN.replace(",", mark) for mark in [",", ";", "|", "\t", " ", " , ", ",\t", "\t\t"]),
        *(COMMAS.replace(";", mark) for mark in [";", "; ", "\t", "   "]),
        *(PLAIN.replace("\n", end) for end in ["\r\n", "\r", "\n\n", ",\n,,,\n", " # note\n"]),
        *(
            ("µ1,µ2,µ3\n" + PLAIN).encode(encoding)
            for encoding in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]
        ),
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("-", "−").replace("e", "D"),
        "Starts, saved 2024-01-05\n\nx,y,z\n" + PLAIN,
        "Starts of 2024\nx y z\n" + PLAIN.replace(",", " "),
        "Run 7\n" + PLAIN.replace(",", " "),
        "sep=;\nx;y;z\n[m];[m];[m]\n" + COMMAS,
        '"x, first","y","z"\n"1,5","-2","0,003"\n"4","0,25","-6e5"',
        ",x,y,z\n0,1.5,-2,3e-3\n1,4,0.25,-6e5\n",
        ",0,1,2\n0,1.5,-2,3e-3\n1,4,0.25,-6e5\n",
        "| x | y | z |\n|---|---|---|\n| 1.5 | -2 | .003 |\n| 4. | +0.25 | -6e5 |\n",
    ],
)
def test_the_same_states_however_they_are_saved(read, content):
    np.testing.assert_array_equal(read(content), STATES, strict=True)


def test_savetxt_is_read_back_exactly(tmp_path):
    states = np.random.default_rng(0).normal(size=(50, 4)) * np.geomspace(1e-200, 1e200, 4)
    np.savetxt(tmp_path / "states.txt", states, header="1 2 3 4", footer="end")
    np.testing.assert_array_equal(read_states(tmp_path / "states.txt", 4), states)


@pytest.mark.parametrize("content", ["0,1,2", "Run 7\n0 1 2", np.arange(3)])
def test_one_state_is_one_member(read, content):
    np.testing.assert_array_equal(read(content), np.array([[0.0, 1.0, 2.0]]), strict=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (PLAIN + "\n7,8\n", "line 4 has 2 value(s), '7 8', but a state has 3"),
        ("1,2\n3,4\n5,6\n", "transpose"),
        ("1,5,2,5,3,5\n", "semicolons"),
        (",x,y\n0,1,2\n1,3,4\n", "line 2 has 2 value(s)"),
        (PLAIN + "x,y,z\n" + PLAIN, "line 3, column 1 is 'x'"),
        (PLAIN + "7,,9\n", "line 3, column 2 is ''"),
        (PLAIN + "7,1e999,9\n", "line 3, column 2 is '1e999'"),
        (PLAIN + "7,1_0,9\n", "line 3, column 2 is '1_0'"),
        (PLAIN + "#DIV/0!,8,9\n", "line 3, column 1 is '#DIV/0!'"),
        (PLAIN + "####,8,9\n", "line 3, column 1 is '####'"),
        ("nan,nan,nan\n" + PLAIN, "line 1, column 1 is 'nan'"),
        ("one,2,3\n" + PLAIN, "line 1, column 1 is 'one'"),
        ("1,2,3,first\n" + PLAIN, "line 1 has 4 value(s), '1 2 3 first'"),
        ("mu3,mu2,mu1\n" + PLAIN, "line 1 names the columns 'mu3 mu2 mu1'"),
        ("1 2 3\n" + PLAIN, "line 1, column 1 is '1 2 3'"),
        ("1,234;5;6\n", "line 1 has '1,234', which could be 1.234 or 1234"),
        ("1;2;3\n1.234;5;6\n", "line 2 has '1.234', which could be 1.234 or 1234"),
        ("1.5;2;3\n1,234;5;6\n", "line 2 has a comma in '1,234', and line 1 a point"),
        ("0,1,2\n0.5,1.0,2.5\n", "could be a state or the numbers of the columns"),
        ("x,y,z\n", "no rows of numbers"),
        ("", "no rows of numbers"),
        (b"PK\x03\x04", "Save it as CSV"),
        (b"\x93NUMPY\x01\x00\x04\x00{'de", "damaged"),
        (STATES.T, "shape (3, 2), not (members, 3). Save its transpose"),
        (STATES[:0], "shape (0, 3)"),
        (STATES * 1j, "dtype complex128"),
        (STATES.astype(object), "holds objects"),
        (np.where(STATES == 4, np.inf, STATES), "entry [1, 0] is inf"),
    ],
)
def test_what_cannot_be_read_for_certain_is_named(read, content, message):
    with pytest.raises(ValueError, match=f"states: .*{re.escape(message)}"):
        read(content)
