import csv
import gzip
import io
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import torchbio as bio
from torchbio.io import FileFormatError, read_patterns, write_patterns
from torchbio.layers import LeabraLayer
from torchbio.learning import XCAL
from torchbio.training import Trainer

TYPED = [
    ["_H:", "$Name", "%In[2:0,0]<2:1,2>", "%In[2:0,1]", "#Exact", "|Count", "@Byte", "^On"],
    ["_D:", "café, noir", "0.5", "-1.25", "0.1", "9007199254740993", "255", "true"],
    ["_D:", "007", "1", "0", "2", "-3", "0", "0"],
]
COLUMNS = {
    "Name": ["café, noir", "007"],
    "In": torch.tensor([[[0.5, -1.25]], [[1, 0]]]),
    "Exact": torch.tensor([0.1, 2], dtype=torch.float64),
    "Count": torch.tensor([9007199254740993, -3]),
    "Byte": torch.tensor([255, 0], dtype=torch.uint8),
    "On": torch.tensor([True, False]),
}
PLAIN = [["id", "length", "width", "kind"], ["7", "5.5", "3", "rosé"], ["8", "0.25", "-2", "blanc"]]
TASK = {
    "input": torch.tensor([[5.5, 3], [0.25, -2]]),
    "output": torch.tensor([1, 0]),
    "label": ["rosé", "blanc"],
    "id": torch.tensor([7, 8]),
}


def assert_same(found, expected):
    assert list(found) == list(expected)
    for name, column in expected.items():
        if isinstance(column, list):
            assert found[name] == column
        else:
            torch.testing.assert_close(found[name], column, rtol=0, atol=0, equal_nan=True)


def saved(rows, separator="\t", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, **{"lineterminator": "\n", **options}).writerows(rows)
    return text.getvalue()


def with_commas(rows):
    numeric = set("-.0123456789")
    return [[x.replace(".", ",") if set(x) <= numeric else x for x in row] for row in rows]


WAYS = {
    "tabs": saved,
    "commas": lambda rows: saved(rows, ","),
    "bare index commas": lambda rows: ",".join(rows[0]) + "\n" + saved(rows[1:], ","),
    "quoted": lambda rows: saved(rows, ",", quoting=csv.QUOTE_ALL),
    "decimal commas": lambda rows: saved(with_commas(rows), ";"),
    "quoted decimal commas": lambda rows: saved(with_commas(rows), ","),
    "tabs and decimal commas": lambda rows: saved(with_commas(rows)),
    "declared separator": lambda rows: "sep=;\n" + saved(rows, ";"),
    "byte-order mark": lambda rows: saved(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: saved(rows, lineterminator="\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda rows: saved(rows).encode("utf-16-le"),
    "old mac": lambda rows: saved(rows, lineterminator="\r"),
    "blank rows": lambda rows: saved(rows).replace("\n", "\n\t\t\n \n"),
    "trailing cells": lambda rows: saved([[*row, "", ""] for row in rows], ","),
    "margin": lambda rows: saved([["", *row] for row in rows], ","),
    "title": lambda rows: saved([["My patterns"], [], *rows]),
    "title with commas": lambda rows: "Patterns, second try, May\n" + saved(rows, ","),
    "notes": lambda rows: saved([["Made", "2020", ""], ["# a note"], *rows], ";"),
    "lower-case markers": lambda rows: saved(rows).replace("_H:", "_h:").replace("_D:", "_d:"),
    "no markers": lambda rows: saved([[x for x in r if x not in ("_H:", "_D:")] for r in rows]),
    "gzipped": lambda rows: gzip.compress(saved(rows).encode()),
    "fenced": lambda rows: f"```tsv\n{saved(rows)}```\n",
}


@pytest.mark.parametrize("way", WAYS)
def test_every_way_of_saving_reads_the_same(file, way):
    assert_same(read_patterns(file(WAYS[way](TYPED))), COLUMNS)
    assert_same(read_patterns(file(WAYS[way](PLAIN))), TASK)


def test_code_pages_are_never_guessed_in_silence(file):
    with pytest.warns(UserWarning, match="line 2: .* Windows-1252"):
        assert_same(read_patterns(file(saved(TYPED).encode("cp1252"))), COLUMNS)
    path = file("$Name\nplain\nКошка\n".encode("cp1251"))
    with pytest.raises(FileFormatError, match="line 3: .*encoding="):
        read_patterns(path)
    assert read_patterns(path, encoding="cp1251") == {"Name": ["plain", "Кошка"]}


def test_cpp_order_reverses_the_shape(file):
    cells = [f"%A[2:{x},{y}]" for y in range(2) for x in range(3)] + ["%B[2:0,0]", "%B[2:1,0]"]
    cells[0] += "<2:3,2>"
    cells[6] += "<2:2,1>"
    data = read_patterns(file(saved([cells, range(8)])))
    assert data["A"].tolist() == [[[0, 1, 2], [3, 4, 5]]]
    assert data["B"].tolist() == [[[6, 7]]]


def test_types_are_inferred_without_a_sigil(file):
    data = read_patterns(file("Name,a,b,c,&d,&e\nx,1,1,TRUE,2.5,1\ny,2,.5,false,3,z"), label=False)
    expected = {
        "Name": ["x", "y"],
        "a": torch.tensor([1, 2]),
        "b": torch.tensor([1, 0.5]),
        "c": torch.tensor([True, False]),
        "d": torch.tensor([2.5, 3]),
        "e": ["1", "z"],
    }
    assert_same(data, expected)


def test_a_number_with_two_readings_needs_the_decimal_mark(file):
    path = file("%a\t%b\n1\t2\n1,234\t5\n")
    with pytest.raises(FileFormatError, match="line 3: .*'1,234'.*decimal="):
        read_patterns(path)
    assert read_patterns(path, decimal=".")["a"][1] == 1234
    assert read_patterns(path, decimal=",")["a"][1] == pytest.approx(1.234)
    assert read_patterns(file("%a;%b\n1.234;0,5\n"))["a"] == 1234


@pytest.mark.parametrize(
    ("text", "options", "features", "output"),
    [
        ("label,a,b\n3,1,2\n0,3,4\n", {}, [[1, 2], [3, 4]], [3, 0]),
        ("a,Class\n1,-1\n2,1\n", {}, [[1], [2]], [0, 1]),
        ("a,y\n1,0\n2,1\n3,1\n4,0\n", {}, [[1], [2], [3], [4]], [0, 1, 1, 0]),
        ("a,t,b\n1,c10,2\n3,c2,4\n5,c2,6\n", {}, [[1, 2], [3, 4], [5, 6]], [1, 0, 0]),
        ("5,3,b\n4,2,a\n", {}, [[5, 3], [4, 2]], [1, 0]),
        ("5 3  b\n4  2 a\n", {}, [[5, 3], [4, 2]], [1, 0]),
        (",0,1,target\n0,5,3,1.0\n1,4,2,0.0\n", {}, [[5, 3], [4, 2]], [1, 0]),
        ("400,410,kind\n5,3,b\n4,2,a\n", {"header": True}, [[5, 3], [4, 2]], [1, 0]),
        ("a,b\n1,2\n3,4\n", {"label": "A"}, [[2], [4]], [1, 3]),
        ("1,2\n3,4\n", {"label": -1}, [[1], [3]], [2, 4]),
        ("a,label\n1,z\n", {"classes": ["x", "y", "z"]}, [[1]], [2]),
        ("a,label\n1,\u00e9 a\n2,e\u0301\u00a0a\n3,b\n", {}, [[1], [2], [3]], [1, 1, 0]),
    ],
)
def test_a_label_column_makes_a_task(file, text, options, features, output):
    data = read_patterns(file(text), **options)
    assert (data["input"].tolist(), data["output"].tolist()) == (features, output)


@pytest.mark.parametrize(
    "text", ["Name,Freq\na,1\nb,1\n", "a,target\n1,0.5\n2,1\n", "input,output\n1,0\n0,1\n"]
)
def test_other_plain_tables_keep_their_columns(file, text):
    assert list(read_patterns(file(text))) == text.split()[0].split(",")


def test_a_task_is_ready_for_the_trainer(file):
    data = read_patterns(file("a,b,c,label\n1,0,0,x\n0,1,0,y\n0,0,1,z\n"))
    net = bio.Network(seed=1)
    net.add("input", LeabraLayer(3, role="input"))
    net.add("output", LeabraLayer(3, role="target"))
    net.connect("input", "output", rule=XCAL())
    trainer = Trainer(net, progress=False)
    trainer.fit(data, epochs=30)
    assert trainer.evaluate(data)["accuracy"] == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" \n", "empty"),
        ("%a\t%b\n1\t2\n\n3\n", "line 4: under '%b', the cell is empty"),
        ("%a\t%b\n1\t2\t3\n", "line 2: the row has 3 cells"),
        ('$a\t%b\n"x\ny"\t1\nz\t1_0\n', "line 4: .*'1_0' is not a number"),
        ('$a\t%b\n"x\t1\ny\t2\n', "line 2: a quotation mark"),
        ("%a\n1e39\n", "range of float32"),
        ("@a\n256\n", "0 to 255"),
        ("|a\n1.5\n", "whole number"),
        ("^a\n2\n", "true, false"),
        ("%a;%b\n0,5;0.25\n", "decimal mark is ','"),
        ("%a\t%a\n1\t2\n", "two columns"),
        ("%a[1:0]<1:3>\t%a[1:1]\n1\t2\n", "needs 3 cells"),
        ("%a[1:0]<1:2>\t%a[1:0]\n1\t2\n", "do not count through"),
        ("%a[1:0]\t%a[1:1]\n1\t2\n", "gives its shape"),
        ("%a[2:0]<1:1>\n1\n", "declares 2 dimensions"),
        ("%a[1:0]<1:x>\n1\n", "damaged index"),
        ("_D:\t1\n_D:\t2\n", "line 1: .*before any header"),
        ("_H:\t$a\n_D:\tx\n_H:\t$b\n", "line 3: a second header"),
        ("_H:\t$a\n_D:\tx\nSource: me\n", "line 3: .*others with _D:"),
        ("$Name,%a\nx,1\ny,2\nTotal,3\n", "line 4: .*totals"),
        ("a,b,label\n1,2,x\n3,n/a,y\n", "line 3: under 'b', 'n/a' is not"),
        ("a,b,label\n1,2,x\n3,NaN,y\n", "line 3: .*not a finite"),
        ("a,label\n1,x\n2,\n", "line 3: .*label is missing"),
        ("a,label\n1,rose\n2,Rose\n", "line 3: .*nearly the label 'rose'"),
        ("PK\x03\x04", "zip archive"),
        ('{"Layers": []}', "read_weights"),
    ],
)
def test_faults_are_named_with_their_line(file, text, message):
    with pytest.raises(FileFormatError, match=f"given.*{message}"):
        read_patterns(file(text))


@st.composite
def tables(draw):
    rows = draw(st.integers(0, 3))
    awkward = st.text("=+-@'\"\t\r\n ,;[]<>:_HD1.#é", max_size=6)
    text = awkward | st.text(st.characters(exclude_characters="\0", codec="utf-8"), max_size=4)
    shapes = arrays.array_shapes(min_dims=0, max_dims=3, max_side=2).map(lambda s: (rows, *s))
    numbers = arrays.arrays(st.sampled_from(["f4", "f8", "i8", "u1", "?"]), shapes)
    column = numbers.map(torch.tensor) | st.lists(text, min_size=rows, max_size=rows)
    names = text.filter(lambda name: name and "1:" not in name)
    return draw(st.dictionaries(names, column, min_size=1, max_size=3))


@pytest.mark.parametrize("name", ["t.tsv", "t.csv", "t.CSV.gz"])
@given(data=tables())
def test_any_table_is_unchanged_by_a_file(tmp_path, name, data):
    write_patterns(data, tmp_path / name)
    assert_same(read_patterns(tmp_path / name), data)


def test_no_name_is_written_as_a_formula(tmp_path):
    names = ["=1+1", "+1", "-x", "@SUM(A1)", "\t=1", " =1", "'=1", 'a",=1']
    data = {"Name": names, "SUM(A1)": torch.ones(8, dtype=torch.uint8)}
    write_patterns(data, tmp_path / "t.csv")
    with open(tmp_path / "t.csv", newline="") as table:
        cells = [cell for row in csv.reader(table) for cell in row]
    assert len(cells) == 27
    assert not any(cell.strip().startswith(("=", "+", "-", "@")) for cell in cells)
    assert_same(read_patterns(tmp_path / "t.csv"), data)


def test_the_written_form_is_emergents(tmp_path):
    data = {"Name": np.array(["a"]), "In": [torch.tensor([[0.1, math.inf]])], "N": [3]}
    write_patterns(data, tmp_path / "t.tsv")
    lines = ["_H:\t$Name\t%In[2:0,0]<2:1,2>\t%In[2:0,1]\t|N", "_D:\ta\t0.1\tInf\t3"]
    assert (tmp_path / "t.tsv").read_text().splitlines() == lines


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({}, "one number of rows"),
        ({"a": [1], "b": [1, 2]}, "one number of rows"),
        ({"a": ["x", 1]}, "all numbers, or all text"),
        ({"a": "text"}, "rows, .shape"),
        ({"a[1:0]": [1]}, "no index"),
        ({"a": ["x", "\ud800"]}, "surrogates"),
    ],
)
def test_a_table_that_cannot_be_written_leaves_the_old_file(file, data, message):
    path = file("old")
    with pytest.raises(ValueError, match=message):
        write_patterns(data, path)
    assert [(p.name, p.read_text()) for p in path.parent.iterdir()] == [("given", "old")]


def test_samples_have_their_known_values(samples):
    assert read_patterns(samples / "easy.tsv")["Output"].shape == (4, 1, 2)
    assert read_patterns(samples / "train_ab.tsv")["Input"].shape == (10, 6, 2, 3, 4)
    random = read_patterns(samples / "random_5x5_25.tsv")
    assert random["Name"][0] == "evt_0"
    assert random["Input"].sum((1, 2)).tolist() == random["Output"].sum((1, 2)).tolist() == [6] * 25
    assert read_patterns(samples / "close_sems.tsv")["tart_tttartt"][:2] == ["flan_fllonnn", ""]


def test_samples_are_unchanged_by_writing_and_by_each_way_of_saving(samples, file):
    paths = sorted(samples.glob("*.tsv"))
    assert paths
    for path in paths:
        data = read_patterns(path)
        write_patterns(data, copy := file(""))
        assert_same(read_patterns(copy), data)
        rows = list(csv.reader(path.read_text().splitlines(), delimiter="\t"))
        for way in WAYS.values():
            assert_same(read_patterns(file(way(rows))), data)
