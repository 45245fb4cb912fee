import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fusiglm import InputError
from fusiglm.core import limits
from fusiglm.core.design.events import split_conditions
from fusiglm.io.studies.event_files import read_events
from fusiglm.io.tables.tables import read_table, write_table

NAMES = ["1", "01", "NA", "left paw", "Tapping/Left", "odeur é"]
ONSETS = [1.5, 10.25, 20.0, 30.5, 40.125, 50.5]
CLEAN = "onset\tduration\ttrial_type\n" + "".join(
    f"{o}\t2.5\t{n}\n" for o, n in zip(ONSETS, NAMES, strict=True)
)
SEMICOLONS = CLEAN.replace("\t", ";").replace(".", ",")
SAVED = {
    "tabs": CLEAN.encode(),
    "commas": CLEAN.replace("\t", ",").encode(),
    "semicolons": SEMICOLONS.encode(),
    "tabs with decimal commas": CLEAN.replace(".", ",").encode(),
    "separator line": ("sep=;\n" + SEMICOLONS).encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-le"),
    "windows-1252": SEMICOLONS.encode("cp1252"),
    "decomposed accents": CLEAN.replace("é", "e\u0301").encode(),
    "no-break spaces": CLEAN.replace(" ", "\u00a0").encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "empty rows": CLEAN.replace("\n", "\n\n\t\t\n").encode(),
    "empty column": CLEAN.replace("\n", "\t\n").encode(),
    "title": ("Mouse 3, day 2\n\n" + CLEAN).encode(),
    "padded title": ("Mouse 3;;\n" + SEMICOLONS).encode(),
    "headers": CLEAN.replace("onset", " Onset ")
    .replace("duration", "Duration (s)")
    .replace("trial_type", "Trial Type")
    .encode(),
}


def check_events(path):
    events = read_events(path)
    assert events["onset"].tolist() == ONSETS
    assert events["duration"].tolist() == [2.5] * 6
    assert events["trial_type"] == NAMES


@pytest.fixture
def path(tmp_path):
    return tmp_path / "events.tsv"


@pytest.mark.parametrize("form", SAVED)
def test_a_table_as_people_save_it_reads_as_the_clean_one(path, form):
    path.write_bytes(SAVED[form])
    check_events(path)


def test_workbooks_and_pandas_indexes_read_as_the_clean_table(path):
    frame = pd.DataFrame({"Onset": ONSETS, "duration": 2.5, "trial_type": NAMES})
    frame.to_excel(path.with_suffix(".xlsx"), startrow=2, index=False)
    check_events(path.with_suffix(".xlsx"))
    frame.to_csv(path)
    check_events(path)


@pytest.mark.parametrize(
    "text", ["speed\n1,5\n2,25\n", "Run 1\nspeed\n1.5\n2.25\n", "speed  x\n 1.5  0\n2.25  1\n"]
)
def test_narrow_tables_find_their_header(path, text):
    path.write_text(text)
    assert read_table(path).numbers("speed").tolist() == [1.5, 2.25]


@pytest.mark.parametrize("cell", ["#DIV/0!", "(1.5)", "about 1"])
def test_a_bad_first_row_is_not_taken_for_the_header(path, cell):
    path.write_text(f"Run 1\nx,y\n{cell},1\n2,3\n4,5\n")
    with pytest.raises(InputError, match=r"line 3.*'x' is not a number"):
        read_table(path).numbers("x")


def test_conditions_default_to_event_and_can_come_from_another_column(path):
    path.write_text("onset\tduration\tside\n1\t1\tL\nn/a\t1\tR\n")
    assert list(split_conditions(pd.DataFrame(read_events(path)))) == ["event"]
    assert read_events(path, "side")["trial_type"] == ["L", "R"]
    assert np.isnan(read_events(path)["onset"][1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("onset\tduration\n1,234\t1\n", "decimals or thousands"),
        ("onset;duration\n1.234;1\n2,5;1\n", "decimals or thousands"),
        ("onset,duration\n1,5,2\n", "line 2.*do not match"),
        ("onset\tduration\n1\t1\n0:75\t1\n", "line 3.*'0:75'.*not a number"),
        ("onset\tduration\n1_0\t1\n", "not a number"),
        ("1\t2\n3\t4\n", "header|no column 'onset'"),
        ("onset (frames)\tduration\n1\t1\n", "no column 'onset'.*in frames"),
        ("ONSET\tOnset\tduration\n1\t1\t1\n", "two columns"),
        ('onset\tduration\ttrial_type\n1\t1\t"a\n2\t1\tb\n', "quotes"),
    ],
)
def test_an_ambiguous_table_names_its_file_and_cause(path, text, message):
    path.write_text(text)
    with pytest.raises(InputError, match=f"events.tsv.*({message})"):
        read_events(path)


def test_an_oversized_table_is_refused_unread(path):
    with path.open("wb") as file:
        file.truncate(limits.TABLE_BYTES + 1)
    with pytest.raises(InputError, match="over the limit"):
        read_table(path)


def test_formulas_stay_text_and_numbers_stay_exact(path):
    names, numbers = (
        ["=1+1", "@x", "-a", "'=b", "a\tb", '"q"'],
        np.random.default_rng(0).standard_normal(6),
    )
    write_table(path, {"=cmd": names, "value": numbers})
    assert not any(line.startswith(("=", "@", "-")) for line in path.read_text().splitlines())
    assert read_table(path).text("=cmd") == names
    np.testing.assert_array_equal(read_table(path).numbers("value"), numbers)


PIECES = st.sampled_from([*'\t;,|\n\r "#.-e015', "onset", "duration", "n/a", "sep=", "é", "\0"])


@given(
    content=st.one_of(
        st.binary(), st.lists(PIECES, max_size=40).map(lambda parts: "".join(parts).encode())
    )
)
def test_any_file_gives_a_table_or_our_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "any.tsv"
    path.write_bytes(content)
    with contextlib.suppress(InputError):
        table = read_table(path, ("onset",))
        assert all(
            len(table.values(name)) == len(table.numbers(name)) == len(table)
            for name in table.columns
        )


@given(
    rows=st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 2), min_size=1, max_size=5),
    delimiter=st.sampled_from("\t;,"),
)
def test_any_numbers_come_back(tmp_path_factory, rows, delimiter):
    path = tmp_path_factory.getbasetemp() / "numbers.csv"
    pd.DataFrame(rows, columns=["a", "b"]).to_csv(
        path, sep=delimiter, decimal="," if delimiter == ";" else ".", index=False
    )
    assert list(zip(*map(read_table(path).numbers, "ab"), strict=True)) == rows
