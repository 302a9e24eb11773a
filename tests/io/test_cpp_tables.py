import pytest
import torch

from torchbio.io import FileFormatError, read_patterns, write_patterns

DUMP = """// ta_Dump File v3.0
DataTable .projects[0].data[0] { DataTableCols @.data = [2] { String_Data @[0] { }; }; };
DataTable .projects[0].data[0] {
 name="Bars"; desc=;
 data {
  String_Data @[0] { name="Name"; cell_geom{ 1; }; ar { name=; [3] "a;{\\"b";;"-c"; }; };
  float_Data @[1] { name="Input"; ar { name=; [2 1 3] 1;0;0.5;1;0;1e-3; }; };
  int_Data @[2] { name="Trial"; ar { name=; [3] 7;8;9; }; };
 };
 ROWS
};
"""


@pytest.mark.parametrize(
    ("listed", "rows"), [("", [0, 1, 2]), ("row_indexes { [2] 2;0; };", [2, 0])]
)
def test_a_dump_is_read_in_the_order_that_it_shows(file, listed, rows):
    data = read_patterns(file(DUMP.replace("ROWS", listed)))
    assert data["Name"] == [['a;{"b', "", "-c"][n] for n in rows]
    assert torch.equal(data["Input"], torch.tensor([[[1, 0]], [[0.5, 1]], [[0, 1e-3]]])[rows])
    assert torch.equal(data["Trial"], torch.tensor([7, 8, 9])[rows])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("7;8;9;", "7;8;", "has 2 values"),
        ("[3] 7;8;9;", "[2] 7;8;", "numbers of rows"),
        ("0.5", "half", "'half' is not a number"),
        ("DataTable .", "LeabraProject .", "not one data table"),
        (" ROWS\n};", "", "cut short"),
        ("ROWS", "row_indexes { [1] 3; };", "beyond the 3"),
        ("[2 1 3]", "[99999999 99999 0]", "max_bytes"),
    ],
)
def test_a_damaged_dump_is_refused(file, old, new, message):
    with pytest.raises(FileFormatError, match=message):
        read_patterns(file(DUMP.replace(old, new).replace("ROWS", "")))


@pytest.mark.parametrize(
    ("cell", "text"),
    [(r'"the \"odd\" one"', 'the "odd" one'), (r'"two\nlines"', "two\nlines"), (r'"a\\"', "a\\")],
)
def test_backslashes_are_undone_in_the_rows_of_cpp_emergent(file, cell, text):
    assert read_patterns(file(f"_H:\t$Name\t%X\n_D:\t{cell}\t1\n"))["Name"] == [text]


@pytest.mark.parametrize("text", [r"C:\new", r"a,\n", r"\"", "a,\\"])
def test_backslashes_stay_in_other_tables(tmp_path, text):
    write_patterns({"Name": [text]}, tmp_path / "table.tsv")
    assert read_patterns(tmp_path / "table.tsv")["Name"] == [text]


def test_a_table_from_r_has_backslashes_only_before_quotation_marks(file):
    data = read_patterns(file('"name","x"\n"a \\"b\\", c",1\n"C:\\new",2\n'), label=False)
    assert data["name"] == ['a "b", c', "C:\\new"]
