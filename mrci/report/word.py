"""A summary as a Word document, with real tables and the three rules that journals print."""

from __future__ import annotations

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

from mrci.errors import MrciError
from mrci.report.blocks import Block, Facts, Grid, Remarks, printable
from mrci.report.latex_text import printed_width
from mrci.report.layout import LaidOutColumn, Page, continued

Destination = str | os.PathLike[str] | IO[bytes]

# Lengths are in points. The widths between the margins suit both A4 and US Letter.
_TYPE_SIZE, _DIGIT, _CELL_MARGINS, _PAGE_MARGIN = 9, 4.5, 10.8, 72
_UPRIGHT, _SIDEWAYS = 451, 648
_WIDEST_LABEL = 32  # In digits.
_MOST_STRETCH = 1.5
_HEAVY_RULE, _LIGHT_RULE = 8, 4  # In eighths of a point.
_TEXT_STYLE = "Table Text"
_NOT_XML = re.compile("[\ufffe\uffff]")


def write_docx(title: str, blocks: Sequence[Block], path: Destination) -> None:
    destination = _checked(path)
    grids = [block for block in blocks if isinstance(block, Grid) and len(block.header)]
    document = WordDocument(min(_UPRIGHT, _SIDEWAYS, key=lambda own: _n_panels(grids, own)))
    document.heading(title, level=1)
    for block in blocks:
        if isinstance(block, Facts):
            document.facts(block)
        elif isinstance(block, Grid):
            document.grid(block)
        else:
            document.remarks(block)
    try:
        document.save(destination)
    except OSError as error:
        raise MrciError(
            f'as_docx cannot write "{path}": {error.strerror or error}. Check that its folder '
            "exists, and close the file if it is open in Word."
        ) from error


def _checked(path: Any) -> str | IO[bytes]:
    if not isinstance(path, str | os.PathLike):
        if hasattr(path, "write") and not hasattr(path, "encoding"):
            return path
        raise MrciError(
            f'as_docx takes a file name such as "table.docx", or a file opened with "wb", not '
            f"{type(path).__name__}."
        )
    if Path(path).suffix.lower() != ".docx":
        raise MrciError(f'as_docx writes a Word file, so end the name "{path}" with .docx.')
    return os.path.expanduser(path)


def _page(points: float) -> Page:
    # The allowance is for bold headings.
    return Page(
        (points - _CELL_MARGINS) / _DIGIT,
        _CELL_MARGINS / _DIGIT,
        lambda text: 1.06 * printed_width(text) + 0.5,
    )


def _n_panels(grids: Sequence[Grid], points: float) -> int:
    return sum(len(_page(points).panels(_printable(grid))) for grid in grids)


def _text(text: str) -> str:
    return _NOT_XML.sub("\ufffd", printable(text))


def _printable(grid: Grid) -> Grid:
    rows = [[_text(cell) for cell in row] for row in grid.rows]
    return Grid(list(map(_text, grid.header)), rows, grid.title, grid.text_columns, grid.rules)


def _python_docx() -> Any:
    try:
        import docx
    except ImportError as error:
        raise MrciError(
            'as_docx needs python-docx, which is not installed. Run pip install ".[docx]" in a '
            "checkout of mrci, or pip install python-docx."
        ) from error
    return docx


class WordDocument:
    """Its type is set through styles, so that a journal's font is one change in Word."""

    def __init__(self, width: float) -> None:
        self._docx, self._page = _python_docx(), _page(width)
        self._points = self._docx.shared.Pt
        self._document = self._docx.Document()
        self._document.core_properties.author = self._document.core_properties.comments = ""
        self._set_page(is_sideways=width > _UPRIGHT)
        self._set_styles()

    def save(self, destination: str | IO[bytes]) -> None:
        self._document.save(destination)

    def heading(self, title: str, level: int = 2) -> None:
        if title:
            self._document.add_heading(_text(title), level)

    def remarks(self, remarks: Remarks) -> None:
        lines = [line for line in remarks.lines if line.strip()]
        self.heading(remarks.title if lines else "")
        for line in lines:
            self._document.add_paragraph(_text(line))

    def facts(self, facts: Facts) -> None:
        if not facts.pairs:
            return
        pairs = [(_text(label), _text(value)) for label, value in facts.pairs]
        first = min(self._page.widest(label for label, _ in pairs), _WIDEST_LABEL)
        self.heading(facts.title)
        table = self._table([first, self._page.width - self._page.gap - first])
        for pair in pairs:
            for cell, text in zip(self._row(table).cells, pair, strict=True):
                self._fill(cell, text)

    def grid(self, grid: Grid) -> None:
        panels = self._page.panels(_printable(grid)) if len(grid.header) else []
        for number, columns in enumerate(panels):
            self.heading(continued(grid.title) if number else grid.title)
            table = self._table([column.width for column in columns])
            self._header(table, columns)
            for position in range(len(grid.rows)):
                rules = {"top": _LIGHT_RULE} if position and position in grid.rules else {}
                rules |= {"bottom": _HEAVY_RULE} if position == len(grid.rows) - 1 else {}
                for cell, column in zip(self._row(table).cells, columns, strict=True):
                    self._rule(cell, rules)
                    self._entry(cell, column, position)

    def _header(self, table: Any, columns: Sequence[LaidOutColumn]) -> None:
        row = self._row(table)
        self._add(row._tr.get_or_add_trPr(), "tblHeader")  # Repeats it on every page.
        for cell, column in zip(row.cells, columns, strict=True):
            self._rule(cell, {"top": _HEAVY_RULE, "bottom": _LIGHT_RULE})
            cell.vertical_alignment = self._docx.enum.table.WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
            paragraph = self._fill(cell, column.heading, flush_right=not column.is_text)
            paragraph.runs[0].bold = paragraph.paragraph_format.keep_with_next = True

    def _entry(self, cell: Any, column: LaidOutColumn, position: int) -> None:
        text, padding = column.cells[position], column.padding[position]
        paragraph = self._fill(cell, text, flush_right=not column.is_text)
        if padding:  # An indent lines up the decimal points without adding to the text.
            paragraph.paragraph_format.right_indent = self._points(_DIGIT * printed_width(padding))

    def _table(self, digits: Sequence[float]) -> Any:
        table = self._document.add_table(0, len(digits))
        table.autofit = False
        # Spare room goes to the columns, so that numbers stay whole in a wider font too.
        room = self._page.width - self._page.gap * (len(digits) - 1)
        stretch = min(room / max(sum(digits), 1), _MOST_STRETCH)
        for column, width in zip(table.columns, digits, strict=True):
            column.width = self._points(_DIGIT * width * stretch + _CELL_MARGINS)
        # Word joins tables that have no paragraph between them.
        self._document.add_paragraph(style=_TEXT_STYLE)
        return table

    def _row(self, table: Any) -> Any:
        row = table.add_row()
        self._add(row._tr.get_or_add_trPr(), "cantSplit")
        return row

    def _fill(self, cell: Any, text: str, flush_right: bool = False) -> Any:
        paragraph = cell.paragraphs[0]
        paragraph._p.style = self._text_style  # By name, each cell would search all the styles.
        paragraph.add_run(text)
        if flush_right:
            paragraph.alignment = self._docx.enum.text.WD_ALIGN_PARAGRAPH.RIGHT
        return paragraph

    def _rule(self, cell: Any, sizes: dict[str, int]) -> None:
        if sizes:
            borders = self._add(cell._tc.get_or_add_tcPr(), "tcBorders")
            for side, size in sizes.items():
                self._add(borders, side, val="single", sz=str(size), space="0", color="auto")

    def _add(self, parent: Any, tag: str, **attributes: str) -> Any:
        """python-docx has no calls for rules, or for how rows meet a page's end."""
        oxml = self._docx.oxml
        named = {oxml.ns.qn(f"w:{name}"): value for name, value in attributes.items()}
        parent.append(element := oxml.OxmlElement(f"w:{tag}", named))
        return element

    def _set_page(self, is_sideways: bool) -> None:
        section = self._document.sections[0]
        section.left_margin = section.right_margin = self._points(_PAGE_MARGIN)
        if is_sideways:
            section.orientation = self._docx.enum.section.WD_ORIENT.LANDSCAPE
            section.page_width, section.page_height = section.page_height, section.page_width

    def _set_styles(self) -> None:
        styles = self._document.styles
        text = styles.add_style(_TEXT_STYLE, self._docx.enum.style.WD_STYLE_TYPE.PARAGRAPH)
        text.base_style, self._text_style = styles["Normal"], text.style_id
        styles["Normal"].font.name = "Times New Roman"
        for name, size, before, after in [
            ("Normal", _TYPE_SIZE, 0, 3),
            (_TEXT_STYLE, _TYPE_SIZE, 1, 1),
            ("Heading 1", 12, 0, 6),
            ("Heading 2", 10, 6, 3),
        ]:
            style = styles[name]
            if name.startswith("Heading"):
                style.element.remove(style.element.rPr)  # The template's are blue and sans serif.
                style.font.bold = True
            style.font.size, spacing = self._points(size), style.paragraph_format
            spacing.space_before, spacing.space_after = self._points(before), self._points(after)
            spacing.line_spacing = 1
