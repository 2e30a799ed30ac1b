"""Every way of saving a table gives the same numbers, or a message that names the cause."""

import re
import subprocess
import sys

import numpy as np
import openpyxl
import pytest

from sparsevl_jax.cli.tables import TableError, read_design

CLEAN = "y,Größe,b\n1.5,0.25,7\n-2.5,1250.5,9\n4,0.001,8\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
CELLS = [["y", "Größe", "b"], [1.5, 0.25, 7], [-2.5, 1250.5, 9], [4, 0.001, 8]]


@pytest.fixture
def read(tmp_path):
    def read(content, target="y", **options):
        path = tmp_path / "table"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_design(path, target, **options)

    return read


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "book.xlsx")
        return (tmp_path / "book.xlsx").read_bytes()

    return workbook


def assert_clean(design):
    assert design.names == ["Größe", "b"]
    assert design.X.tolist() == [[0.25, 7], [1250.5, 9], [0.001, 8]]
    assert design.y.tolist() == [1.5, -2.5, 4]
    assert (design.target, design.classes, design.constant) == ("y", None, [])


def assert_noted(design, *fragments):
    for fragment in fragments:
        assert any(fragment in note for note in design.notes), (fragment, design.notes)


def with_column(*cells, name="a"):
    """A tab-separated table of a target, the given column and one ordinary predictor."""
    return f"y\t{name}\tb\n" + "".join(f"{i * i}\t{cell}\t{-i}\n" for i, cell in enumerate(cells))


def indexed(header, *labels):
    first, *rows = CLEAN.splitlines()
    return "\n".join([header + first, *(f"{label},{row}" for label, row in zip(labels, rows, strict=True))])


SAVED_AS = {
    "tabs": (CLEAN.replace(",", "\t"), "tabs"),
    "pipes": (CLEAN.replace(",", "|"), "pipes"),
    "european": (EUROPEAN, "commas as decimal marks"),
    "european thousands": (EUROPEAN.replace("1250", "1.250"), "'.' as a thousands separator"),
    "space thousands": (EUROPEAN.replace("1250", "1\u202f250"), "' ' as a thousands separator"),
    "quoted thousands": (CLEAN.replace("1250.5", '"1,250.5"'), "',' as a thousands separator"),
    "aligned": ("   y   Größe b\n 1.5    0.25 7\n-2.5  1250.5 9 \n   4   0.001 8\n", "spaces"),
    "aligned decimal commas": (EUROPEAN.replace(";", "  "), "commas as decimal marks"),
    "padded": (CLEAN.replace(",", " , ").replace("7", '"7" '), None),
    "trailing delimiter": (CLEAN.replace("\n", ",\n"), None),
    "unicode minus": (CLEAN.replace("-", "−"), None),
    "sep line": ("sep=;\n" + EUROPEAN, "commas as decimal marks"),
    "windows lines": (CLEAN.replace("\n", "\r\n"), None),
    "mac lines": (CLEAN.replace("\n", "\r"), None),
    "utf-8 mark": (CLEAN.encode("utf-8-sig"), None),
    "utf-16": (CLEAN.encode("utf-16"), None),
    "utf-16-le": (CLEAN.encode("utf-16-le"), "utf-16-le"),
    "utf-16-be": (CLEAN.encode("utf-16-be"), "utf-16-be"),
    "cp1252": (CLEAN.encode("cp1252"), "cp1252"),
    "title": ("Values of y, by size\n\n" + CLEAN, "above the header: line 1"),
    "padded title": ("y;;\nExported;2024;\n;;\n" + EUROPEAN, "line 2 ('Exported 2024')"),
    "title over spaces": ("All values of y in this study\n" + CLEAN.replace(",", " "), "above the header"),
    "blank rows": ("\n" + CLEAN.replace("\n", "\n\n,,\n"), None),
    "totals": (indexed("who,", "a", "b", "c") + "\nTotal,3,1250.751,24", "below the table: line 5"),
    "footnote": (CLEAN + "Source: the lab\n", "below the table: line 5"),
    "comment": (CLEAN.replace("-2.5", "# day two\n-2.5"), "line 3 ('# day two')"),
    "repeated header": (CLEAN.replace("-2.5", "y,Größe,b\n-2.5"), "repeats of the header: line 3"),
    "numpy header": ("# " + CLEAN.replace(",", " "), "spaces"),
    "pandas index": (indexed(",", 5, 0, 2), "unnamed index"),
    "pandas index saved twice": (indexed("Unnamed: 0,", 5, 0, 2), "unnamed index"),
    "R row numbers": (indexed("", 1, 2, 4).replace(",", " "), "unnamed index"),
    "R row names": (indexed("", '"b c"', '"a"', '"d"').replace(",", " "), "unnamed index"),
    "named row numbers": (indexed("row_names,", 1, 2, 3), "identifiers: 'row_names'"),
}


@pytest.mark.parametrize(("content", "note"), SAVED_AS.values(), ids=SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(read, content, note):
    design = read(content)
    assert_clean(design)
    if note:
        assert_noted(design, note)
    else:
        assert design.notes == []


REFUSED = [
    ("", {}, "empty"),
    ("y,a\n", {}, "no rows below"),
    ("y\n1\n2\n", {}, "only one column"),
    (b"\xd0\xcf\x11\xe0\0\0", {}, "an .xls"),
    (b"PK\x03\x04 cut short", {}, "not a readable .xlsx"),
    ("y,Größenmaß,b\n1,2,a\n2,3,".encode() + b"\xe9\n", {"encoding": "utf-8"}, "line 3: byte 0xe9 is not utf-8"),
    (CLEAN, {"encoding": "morse"}, "unknown --encoding"),
    (CLEAN, {"delimiter": ";"}, "does not split"),
    (CLEAN, {"delimiter": "ab"}, "unknown --delimiter"),
    (CLEAN, {"decimal": ";"}, "unknown --decimal"),
    (CLEAN, {"decimal": ","}, "'1.5' needs a decimal point but --decimal"),
    (CLEAN, {"sheet": "one"}, "leave out --sheet"),
    (CLEAN, {"target": "grösse2"}, "did you mean 'Größe'?"),
    (CLEAN, {"target": "9"}, "not in the header on line 1"),
    ("A title\n" + EUROPEAN, {"target": "z"}, "line 2; choose among 'y', 'Größe', 'b'"),
    (CLEAN, {"exclude": ["b,größen"]}, "--exclude 'größen' is not in the header"),
    (CLEAN, {"exclude": ["Y"]}, "is the target"),
    (CLEAN, {"exclude": ["b", "größe"]}, "no predictor is left"),
    ("y,a,y\n1,2,3\n4,5,6\n", {}, "columns 1, 3 are each named 'y'"),
    ("Ab,aB\n1,2\n4,5\n", {"target": "ab"}, "could be 'Ab', 'aB'"),
    (CLEAN + "5,6\n", {}, "line 5 has 2 cells but the header on line 1 has 3"),
    (CLEAN + "5,6,5,7\n", {}, "line 5 has 4 cells"),
    ("sep=,\n" + CLEAN + "5,6\n", {}, "line 6 has 2 cells"),
    ("y,a\n151,2,3\n75,5,6\n141,8,9\n", {}, "does not look like row names"),
    ('y,a,b\n1,2,"x\n3,4,z\n5,7,z\n', {}, "line 2 cannot be split"),
    (with_column(1, "oops", 1, 1), {}, "line 3, column 'a': 'oops' is not a number"),
    (with_column(1, 2, *["<LOD"] * 6), {}, "line 4, column 'a': '<LOD' is not a number"),
    (with_column(1, "1_0", 3), {}, "'1_0' is not a number"),
    (with_column(1, "10²", 3), {}, "'10²' is not a number"),
    (with_column(1.5, "12,34.5", 3), {}, "'12,34.5' is not a number"),
    (with_column(1, "-Inf", 3), {}, "line 3, column 'a': '-Inf' is infinite"),
    (with_column(1, "1e999", "NA"), {}, "'1e999' is infinite"),
    (with_column(1.5, "2,5", 3), {}, "'2,5' needs a decimal comma but line 2"),
    (with_column("1,234", 987, "2,500"), {}, "'1,234' could be 1234 or 1.234"),
    ("y;a\n1;1.234\n2;987\n4;2.500\n", {}, "'1.234' could be 1.234 or 1234"),
    (with_column("5%", 0.07, "6%"), {}, "'0.07' is not in the unit of '5%'"),
    (with_column("5 mg", "1 g", "6 mg"), {}, "'1 g' is not in the unit of '5 mg'"),
    (with_column("p", "q", "r"), {"target": "a"}, "text with 3 values"),
    (with_column(1, 1, "l"), {"target": "a"}, "'l' is not a number"),
    (with_column(3, 3, ""), {"target": "a"}, "is always '3'"),
]


@pytest.mark.parametrize(("content", "options", "cause"), REFUSED, ids=[case[2] for case in REFUSED])
def test_a_refusal_is_one_line_that_names_the_cause(read, content, options, cause):
    with pytest.raises(TableError, match=re.escape(cause)) as refusal:
        read(content, **options)
    assert "\n" not in str(refusal.value)


def test_a_missing_file_is_a_table_error(tmp_path):
    with pytest.raises(TableError, match="cannot read"):
        read_design(tmp_path / "absent.csv", "y")


@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (";", ",")])
def test_numbers_survive_a_round_trip_exactly(read, delimiter, decimal):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(50, 3)) * 10.0 ** rng.integers(-300, 300, size=(50, 3))
    lines = [delimiter.join(row) for row in [["y", "a", "b"], *(map(repr, row) for row in values.tolist())]]
    design = read("\n".join(lines).replace(".", decimal))
    np.testing.assert_array_equal(np.column_stack([design.y, design.X]), values)


def test_an_ambiguous_separator_follows_the_option_or_the_other_columns(read):
    ambiguous = "y;a\n1;1.234\n2;987\n4;2.500\n"
    assert read(ambiguous, decimal=".").X[:, 0].tolist() == [1.234, 987, 2.5]
    assert read(ambiguous, decimal=",").X[:, 0].tolist() == [1234, 987, 2500]
    assert read(ambiguous.replace("4;", "4,5;")).X[:, 0].tolist() == [1234, 987, 2500]
    assert read(ambiguous.replace("4;", "4.5;")).X[:, 0].tolist() == [1.234, 987, 2.5]


@pytest.mark.parametrize("spelling", ["{}%", "${}", "{} €", "{} mg/l"])
def test_a_unit_shared_by_a_column_is_removed(read, spelling):
    design = read(with_column(*map(spelling.format, [5, 7.5, -1])))
    assert design.X[:, 0].tolist() == [5, 7.5, -1]
    assert_noted(design, "without rescaling in: 'a'")


def test_a_stray_byte_in_utf_8_earns_a_note_that_shows_the_damage(read):
    design = read("y,Größe,b\n1,2,a\n2,3,".encode() + b"\xe9\n")
    assert_noted(design, "looks wrong, pass --encoding")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("spelling", ["{}", "{}%", "${}.50"])
@pytest.mark.parametrize("name", ["año", "Größe", "°C"])
def test_a_table_that_looks_nothing_like_prose_is_still_decoded(read, name, spelling, encoding):
    rows = "".join(f"{k % 3},{spelling.format(k % 7)}\n" for k in range(40))
    assert read(f"y,{name}\n{rows}".encode(encoding)).names == [name]


def test_code_pages_are_told_apart(read):
    russian = "цена;площадь квартиры;этаж\n1;2;3\n4;5;7\n".encode("cp1251")
    assert read(russian, "Цена").names == ["площадь квартиры", "этаж"]
    assert read("y,długość\n1,2\n4,5\n".encode("cp1250"), encoding="cp1250").names == ["długość"]


def test_names_may_be_numbers_or_hold_spaces(read):
    assert read("Spectra\ny,1377,1748\n1,2,3\n4,5,7\n").names == ["1377", "1748"]
    design = read("y    900 nm   902 nm\n1    2        3\n4    5        7\n")
    assert (design.names, design.X.tolist()) == (["900 nm", "902 nm"], [[2, 3], [5, 7]])


def test_the_target_matches_in_another_case_unless_one_matches_exactly(read):
    assert_clean(read(CLEAN, "Y"))
    assert read("Y,y\n1,2\n3,5\n4,9\n").y.tolist() == [2, 5, 9]


@pytest.mark.parametrize(
    ("high", "low", "classes"),
    [
        ("10.0", "2.0", ("2", "10")),
        ("TRUE", "FALSE", ("FALSE", "TRUE")),
        ("ja", "nein", ("nein", "ja")),
        ("AML", "ALL", ("ALL", "AML")),
    ],
)
def test_a_target_with_two_values_is_coded(read, high, low, classes):
    design = read(with_column(high, low, "NA", high), "a")
    assert (design.classes, design.y.tolist()) == (classes, [1, 0, 1])
    assert design.X[:, 0].tolist() == [0, 1, 9]


def test_exclude_takes_names_and_lists_and_skips_their_cells(read):
    table = 'y,"a,b",a,b,c,c,d\n1,2,3,4,5,6,7\n2,3,oops,5,6,7,8\n4,4,5,6,7,8,9\n'
    assert read(table, exclude=["a,b", "A"]).names == ["b", "c", "c (2)", "d"]
    assert read(table, exclude=["a, C"]).names == ["a,b", "b", "d"]
    assert read(table, exclude=["a", "c (2)"]).names == ["a,b", "b", "c", "d"]


def test_missing_cells(read):
    design = read("y,a,b,c\n1,2,,0.1\n,100,1,0.1\n3,NA,,0.1\n4,5,,\n6,8,7,0.1\n")
    assert (design.names, design.constant) == (["a"], ["c"])
    assert (design.y.tolist(), design.X[:, 0].tolist()) == ([1, 3, 4, 6], [2, 5, 5, 8])
    assert_noted(design, "1 row with no 'y': line 3", "'a' (1 cell, line 4)", "are missing: 'b'")


def test_a_wide_table_with_a_gap_in_every_row_keeps_its_rows_and_has_short_notes(read):
    rows = [[i, *("" if j % 5 == i else i * i + j for j in range(1000))] for i in range(5)]
    design = read("\n".join(",".join(map(str, row)) for row in [["y", *range(1000)], *rows]))
    assert design.X.shape == (5, 1000)
    assert design.X[:, 0].tolist() == [7.5, 1, 4, 9, 16]
    (note,) = design.notes
    assert note.endswith("and 994 more")


def test_text_columns(read):
    design = read("y,who,pain,smoker,lab\n1,Al,None,T,x\n2,Bo,mild,F,x\n3,Cy,Mild,F,x\n5,Di,severe,T,x\n8,Ed,,T,x\n")
    assert design.names == ["pain=None", "pain=severe", "smoker"]
    assert design.X.T.tolist() == [[1, 0, 0, 0, 0.25], [0, 0, 0, 1, 0.25], [1, 0, 0, 1, 1]]
    assert design.constant == ["lab"]
    assert_noted(design, "free text: 'who'", "baseline 'mild'", "letter case", "'T' as 1", "constant: 'lab'")


def test_a_column_that_counts_up_is_kept_unless_its_name_says_row_numbers(read):
    design = read(with_column(*range(10), name="day"))
    assert design.names == ["day", "b"]
    assert_noted(design, "may only label the rows")
    assert read(with_column(17, 4, 9, name="patient_id")).names == ["b"]
    assert read(with_column(17, 4, 9, name="index")).names == ["index", "b"]


def test_repeated_and_absent_names_are_replaced(read):
    design = read("y,a,a,a (2),\n1,2,3,4,5\n6,7,8,9,0\n")
    assert design.names == ["a", "a (3)", "a (2)", "column 5"]
    assert design.X[0].tolist() == [2, 3, 4, 5]
    assert_noted(design, "repeated names: 'a (3)'", "'column 5'")


def test_a_workbook_gives_the_sheet_that_has_the_target(read, workbook):
    placed = [["A title"], [], *([None, *row] for row in CELLS)]
    design = read(workbook(about=[["Read me"]], data=placed))
    assert_clean(design)
    assert_noted(design, "sheet 'data'")


def test_two_sheets_with_the_target_need_a_choice(read, workbook):
    book = workbook(old=[["y", "a"], [1, 2], [3, 4]], new=CELLS)
    assert_clean(read(book, sheet="NEW"))
    with pytest.raises(TableError, match="each of the sheets 'old', 'new'"):
        read(book)
    with pytest.raises(TableError, match="no sheet 'newer'"):
        read(book, sheet="newer")


def test_stored_numbers_ignore_the_decimal_mark_of_text_cells(read, workbook):
    design = read(workbook(data=[["y", "a", "b"], [1.234, "0,5", True], [2.345, 1.125, False], [3, 2, True]]))
    assert (design.y.tolist(), design.X.T.tolist()) == ([1.234, 2.345, 3], [[0.5, 1.125, 2], [1, 0, 1]])


def test_a_formula_without_a_result_is_not_a_missing_cell(read, workbook):
    with pytest.raises(TableError, match="cell B5 of sheet 'data' is a formula"):
        read(workbook(data=[*CELLS, [5, "=B2*2", 1]]))


def test_reading_plain_text_imports_nothing_heavy(tmp_path):
    (tmp_path / "table.csv").write_text(CLEAN, encoding="utf-8")
    script = (
        "import sys; from sparsevl_jax.cli.tables import read_design; read_design(sys.argv[1], 'y');"
        "print(*{'jax', 'pandas', 'openpyxl'} & set(sys.modules), end='')"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "table.csv"]) == b""


@pytest.mark.parametrize(
    ("file", "target", "position", "delimiter"),
    [
        ("cookie.csv", "fat", 0, ","),
        ("diabetes.tab.txt", "y", 10, "\t"),
        ("diabetes64.csv", "y", 0, ","),
        ("eyedata.csv", "y", 0, ","),
        ("gasoline.csv", "octane", 0, ","),
        ("leukemia.csv", "y", 0, ","),
        ("riboflavin.csv", "y", 0, ","),
    ],
)
def test_public_tables_agree_with_numpy(shared_data, file, target, position, delimiter):
    path = shared_data / "regression" / file
    design, expected = read_design(path, target), np.loadtxt(path, delimiter=delimiter, skiprows=1)
    np.testing.assert_array_equal(design.X, np.delete(expected, position, axis=1))
    np.testing.assert_array_equal(design.y, expected[:, position] - (file == "leukemia.csv"))


def test_prostate_loses_its_row_numbers_and_codes_its_flag(shared_data):
    path = shared_data / "regression" / "prostate.data"
    design = read_design(path, "lpsa")
    np.testing.assert_array_equal(design.X[:, :8], np.loadtxt(path, skiprows=1, usecols=range(1, 9)))
    assert (design.names[8:], design.X[:, 8].sum()) == (["train"], 67)
    assert_noted(design, "'row_names'")
