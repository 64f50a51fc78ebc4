import re

import numpy as np
import pytest

import clebschjax as cj
from clebschjax.cli.tables import read_states

STATES = np.array([[1.5, -2.0, 0.003], [4.0, 0.25, -6e5]])
PLAIN = "1.5,-2,3e-3\n4,0.25,-6e5\n"
SHUFFLED = "3e-3,1.5,-2\n-6e5,4,0.25\n"
HEADERS = [
    *(
        "mu3,mu1,mu2",
        "μ₃,µ1,Mu_2",
        "mu[2],mu[0],mu[1]",
        "Π₃,Π₁,Π₂",
        "Pi3 (J s),Pi1 (J s),Pi2 (J s)",
    ),
    *("z,x,y", "m3,m1,m2"),
]
COMMAS = "1,5;-2;0,003\n4;0,25;-6E+05\n"


@pytest.fixture
def read(tmp_path):
    def read(content, dim=3, labels=("Π₁", "Π₂", "Π₃")):
        path = tmp_path / "states"
        with path.open("wb") as file:
            if isinstance(content, np.ndarray):
                np.save(file, content)
            else:
                file.write(content.encode() if isinstance(content, str) else content)
        return read_states(path, dim, labels)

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
        *(f"{header}\n{SHUFFLED}" for header in HEADERS),
        "mu3,mu1,mu2\n[m],[m],[m]\n" + SHUFFLED,
        "# mu3 mu1 mu2\n" + SHUFFLED.replace(",", " "),
        ",mu3,mu1,mu2\n0,3e-3,1.5,-2\n1,-6e5,4,0.25\n",
        'id,mu2,note,mu1,mu3,weight\n7,-2,"slow, then fast",1.5,3e-3,1\n8,0.25,12,4,-6e5,\n',
        "mu2\tnote\tmu1\tmu3\tweight\n-2\t\t1.5\t3e-3\t1\n0.25\tvery fast, 2\t4\t-6e5\t1\n",
        "name;a;b;c;remark\nfirst run;1,5;-2;0,003;as planned, no. 1\nrun 2;4;0,25;-6E+05;\n",
        "alpha 1.5 -2 3e-3 the first one\nbeta 4 0.25 -6e5\n",
        "1.5,-2,3e-3,first\n4,0.25,-6e5\n",
    ],
)
def test_the_same_states_however_they_are_saved(read, content):
    np.testing.assert_array_equal(read(content), STATES, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", cj.systems.CATALOGUE)
def test_the_labels_of_every_system_are_names(read, name):
    labels = cj.systems.CATALOGUE[name]().labels
    order = np.random.default_rng(0).permutation(len(labels))
    content = ";".join(labels[k] for k in order) + "\n" + ";".join(f"{k}.5" for k in order)
    assert read(content, len(labels), labels).tolist() == [[k + 0.5 for k in range(len(labels))]]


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
        ("1,2,3,4\n" + PLAIN, "line 1 has 4 value(s), '1 2 3 4'"),
        ("mu3,time,mu1\n" + PLAIN, "line 1, the header 'mu3 time mu1' does not name each"),
        ("mu1,mu1,mu2\n" + PLAIN, "Name them Π₁, Π₂, Π₃ in any order"),
        ("m5,m1,m2\n" + PLAIN, "does not name each"),
        ("mu1,mu2,mu3,mu4\n1,2,3,4\n", "line 2 has 4 value(s)"),
        ("name mu1 mu2 mu3\nrun 1 4 5 6\n", "line 2 has 5 value(s), but the header on line 1"),
        ("mu1 mu2 mu3 weight\n1 2 3 4\n1 3 4\n", "line 3 has 3 value(s), but the header"),
        ("name,mu3,mu2,mu1\nalpha,1,NA,3\nbeta,4,5,6\n", "line 2, column 3 is 'NA'"),
        ("alpha,1,2,3\nbeta,4,5,6\nTotal,5,7,9\n", "line 3 is called 'Total'"),
        ("alpha,1,,\nbeta,4,5,6\n", "line 1, column 3 is ''"),
        ("1kg,2,3,4\n5kg,6,7,8\n", "line 1, column 1 is '1kg'"),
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
