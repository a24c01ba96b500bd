import io
import sys

import pytest

import mrci
from mrci.report import Facts, Grid, Remarks, Summary

docx = pytest.importorskip("docx")

TYPED = ["<w:b/> & co", "=1+1", "  {PAGE}", "007", "1e5", "年齢 µg", "two\nlines"]


def reread(summary):
    file = io.BytesIO()
    summary.as_docx(file)
    return docx.Document(file)


def cells(table):
    return [[cell.text for cell in row.cells] for row in table.rows]


def rules(row):
    found = row.cells[0]._tc.xpath("./w:tcPr/w:tcBorders/*")
    return [side.tag.partition("}")[2] for side in found]


def test_text_stays_as_typed_in_real_tables():
    rows = [[text, "-1.5"] for text in TYPED]
    blocks = [Facts([("a", TYPED[0])]), Grid(["Term", "n"], rows), Remarks(["bell\x07\uffff"])]
    document = reread(Summary("A <title>", blocks))
    assert list(map(cells, document.tables)) == [[["a", TYPED[0]]], [["Term", "n"], *rows]]
    said = [paragraph.text for paragraph in document.paragraphs if paragraph.text]
    assert said == ["A <title>", "bell\\x07\ufffd"]


def test_rules_are_a_journals_and_the_header_repeats():
    (table,) = reread(Summary("", [Grid(["a", "b"], [["x", "1"]] * 4, rules=[2])])).tables
    assert list(map(rules, table.rows)) == [["top", "bottom"], [], [], ["top"], ["bottom"]]
    assert len(table._tbl.xpath(".//w:tblHeader")) == 1


@pytest.mark.parametrize(
    ("n", "sideways", "n_tables"), [(3, False, 1), (7, True, 1), (12, True, 2)]
)
def test_a_wide_table_turns_the_page_and_then_comes_in_parts(n, sideways, n_tables):
    grid = Grid(["Term", *map(str, range(n))], [["age", *["1.25 (1.05, 1.45)"] * n]])
    document = reread(Summary("", [grid]))
    page = document.sections[0]
    assert (page.page_width > page.page_height, len(document.tables)) == (sideways, n_tables)
    assert sum(len(table.columns) - 1 for table in document.tables) == n
    room = page.page_width - page.left_margin - page.right_margin
    assert all(sum(c.width for c in table.columns) <= room for table in document.tables)


def test_every_kind_of_table_has_its_cells_in_word(aux):
    fit = mrci.regress("y ~ x", aux, propensity="~ x + s", outcome="~ x + s")
    gaps = mrci.missingness(aux, "y ~ x")
    for summary in (fit.summary(), gaps.summary(), mrci.compare([fit]), mrci.describe(aux)):
        written = [row for table in reread(summary).tables for row in cells(table)]
        grids = [block for block in summary.blocks if isinstance(block, Grid)]
        assert grids
        assert all(list(row) in written for grid in grids for row in grid.rows)


def test_a_bad_destination_is_named_and_nothing_is_overwritten(tmp_path):
    summary, data = Summary("Title", []), tmp_path / "data.csv"
    data.write_text("kept")
    for path, message in [
        (data, "end the name"),
        (tmp_path / "absent" / "t.docx", "folder exists"),
        (None, "takes a file name"),
        (io.StringIO(), '"wb"'),
    ]:
        with pytest.raises(mrci.MrciError, match=message):
            summary.as_docx(path)
    assert data.read_text() == "kept"
    summary.as_docx(tmp_path / "t.docx")
    assert docx.Document(str(tmp_path / "t.docx")).paragraphs[0].text == "Title"


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "docx", None)
    with pytest.raises(mrci.MrciError, match=r'pip install "\.\[docx\]"'):
        Summary("", []).as_docx(io.BytesIO())
