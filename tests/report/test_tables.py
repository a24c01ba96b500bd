import pickle
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrci.errors import MrciError
from mrci.report import Facts, Grid, Notation, Remarks, Summary
from mrci.report.layout import display_width

# fmt: off
AWKWARD = [
    "a|b", "<b>", "50%_&", "[x]", "007", "1e3", "~x~", "x^2", "*x*", "_x_", "$5 to $6", "`x`",
    r"a\|b\\", r"\(x\)", "'a' \"b\"", "a--b", "µg", "β̂ é Łą x² ≥", "two\nlines", "&amp;", "# x",
    "1. x", "- x", "(x)", "{x}", "a:x:b", "[a](b)", "True", "年齢",
]
# fmt: on
SYMBOLS = "Half-width (q_MR), beta_MR, kappa_MR, R2, P>|z|, P>|t|"
SMALL = Summary(
    "Fit",
    [
        Facts([("Formula", "y ~ x"), ("Rows", "2,139")]),
        Grid(
            ["Term", "Estimate", "p"],
            [["x_1", "-53.55", "<0.001"], ["age", "0.7612", "0.032"], ["Rows", "12", ""]],
            "Coefficients",
            rules=[2],
        ),
        Remarks([], "Warnings"),
        Remarks(["90% of rows."], "Notes"),
    ],
)


def everywhere(text):
    blocks = [Facts([(text, text)], text), Grid([text] * 2, [[text] * 2], text), Remarks([text])]
    return Summary(text, blocks)


def wide_grid(n_columns=15):
    numbers = [f"-{1000 + column}.25" for column in range(n_columns)]
    headings = [f"Multiply robust model {column}" for column in range(n_columns)]
    return Grid(["Term", *headings], [["treat", *numbers]], "Wide")


def shown(html):
    """The text of each cell, heading and paragraph, as a browser would show it."""
    texts = [""]

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attrs):
            if tag == "br":
                texts[-1] += "\n"
            elif tag not in ("span", "strong"):
                texts.append("")

        def handle_data(self, data):
            texts[-1] += data

    Reader().feed(html)
    return [text.strip() for text in texts if text.strip()]


def test_text_snapshot():
    assert str(SMALL).split("\n") == [
        "Fit",
        "======================",
        "Formula  y ~ x",
        "Rows     2,139",
        "",
        "Coefficients",
        "----------------------",
        "Term  Estimate       p",
        "----------------------",
        "x_1   -53.55    <0.001",
        "age     0.7612   0.032",
        "----------------------",
        "Rows   12",
        "----------------------",
        "",
        "Notes",
        "90% of rows.",
    ]


def test_latex_table_snapshot():
    table = [
        r"\begin{tabular}{@{}lrr@{}}",
        r"\toprule",
        r"Term & Estimate & p \\",
        r"\midrule",
        r"x\_1 & $-$53.55\phantom{12} & $<$0.001 \\",
        r"age & 0.7612 & 0.032 \\",
        r"\midrule",
        r"Rows & 12\phantom{.7612} &  \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]
    assert "\n".join(table) in SMALL.as_latex()


def test_latex_sets_our_symbols_as_mathematics_and_a_users_as_text():
    ours, theirs = everywhere(Notation(SYMBOLS)), everywhere(SYMBOLS)
    for source in (r"($q_{\mathrm{MR}}$)", r"$\beta_{\mathrm{MR}}$", "$R^2$", "$P>|t|$"):
        assert ours.as_latex().count(source) == 10
    assert "$" not in theirs.as_latex()
    for form in ("as_text", "as_html", "as_markdown"):
        assert getattr(ours, form)() == getattr(theirs, form)()


def test_decimal_points_line_up_beside_words():
    rows = [["a", "1.5"], ["b", "(0.25)"], ["c", "not estimable"], ["d", "gaussian"], ["e", "12"]]
    summary = Summary("", [Grid(["Term", "x"], rows, rules=[3])])
    lines = summary.as_text().splitlines()
    assert lines[3].index(".") == lines[4].index(".")
    assert len(lines[5]) == len(lines[7]) == len(lines[8])
    assert "1.5&numsp;&puncsp; |" in summary.as_markdown()


def test_markdown_aligns_text_left_and_numbers_right():
    assert re.search(r"^\|:-+\|-+:\|-+:\|$", SMALL.as_markdown(), re.MULTILINE)


@pytest.mark.parametrize("form", ["as_text", "as_html", "as_latex", "as_markdown"])
def test_empty_blocks(form):
    summary = Summary("", [Remarks([], "Warnings"), Facts([], "Counts"), Grid(["Term", "p"], [])])
    drawn = getattr(summary, form)()
    assert "Term" in drawn
    assert "Warnings" not in drawn
    assert "Counts" not in drawn


def test_a_pickled_summary_shows_in_a_notebook():
    assert pickle.loads(pickle.dumps(SMALL))._repr_html_() == SMALL.as_html()


def test_a_ragged_row_is_refused():
    with pytest.raises(MrciError, match="Row 1 of the table has 1 cell under 2 headings"):
        Grid(["a", "b"], [["1", "2"], ["3"]])


@pytest.mark.parametrize("text", AWKWARD)
def test_text_and_html_show_cells_as_typed(text):
    summary = everywhere(text)
    assert summary.as_text().count(text.split("\n")[-1]) == 10
    assert shown(summary.as_html()) == [text] * 10


@pytest.mark.parametrize("text", AWKWARD)
def test_rendered_markdown_shows_cells_as_typed(text):
    markdown_it = pytest.importorskip("markdown_it")
    renderer = markdown_it.MarkdownIt("commonmark").enable(["table", "strikethrough"])
    html = renderer.render(everywhere(text).as_markdown())
    assert shown(html) == [text, text, f"{text}: {text}", *[text] * 6]


def test_no_two_dollars_can_pair_up_as_mathematics():
    summary = everywhere("$5 to $6")
    assert not re.search(r"\$[^<]*\$", summary.as_html())
    assert not re.search(r"(?<!\\)\$", summary.as_markdown())


def test_control_characters_are_spelled_out():
    assert r"\x1b[31mred" in everywhere("\x1b[31mred").as_text()


@given(
    st.lists(st.text("ab年 :+\n", max_size=150), min_size=1, max_size=8),
    st.integers(0, 20),
    st.integers(1, 60),
)
def test_text_fits_100_columns_and_cuts_nothing(texts, n_numbers, repeats):
    long = "Z" * 4 * repeats
    row = [*texts, long] + ["-1234.5678"] * n_numbers
    header = [*texts, "x"] + [texts[0]] * n_numbers
    grid = Grid(header, [row], text_columns=len(texts) + 1)
    others = [Facts([(texts[0], long.lower())]), Remarks([*texts, long.lower()], texts[0])]
    text = Summary(texts[-1], [grid, *others]).as_text()
    assert max(map(display_width, text.split("\n"))) <= 100
    assert text.count("-1234.5678") == n_numbers
    assert text.count("z") == 2 * len(long)
    assert text.count("Z") >= len(long)
    assert text.count("Z") % len(long) == 0


def test_a_wide_grid_continues_with_its_row_names():
    first, second = Summary("", [wide_grid()]).as_text().split("Wide (continued)")
    assert (first.count(".25"), second.count(".25")) == (8, 7)
    assert "treat" in first
    assert "treat" in second


def test_decimal_points_give_way_before_a_grid_is_split():
    grid = Grid(["Term", *"abcdefgh"], [["x", *["-123456"] * 8], ["z", *["0.001234"] * 8]], "T")
    assert "continued" not in Summary("", [grid]).as_text()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex with booktabs")
def test_latex_compiles_within_the_page(tmp_path):
    alphabets = "".join(map(chr, [*range(33, 0x180), *range(0x391, 0x3CF)]))
    long = ["W" * 90, "m" * 90, " + ".join(["cd420"] * 40), "C(site)[T.a]:" * 9]
    texts = [*AWKWARD, *long, *re.findall(".{1,30}", alphabets)]
    blocks = [
        *SMALL.blocks,
        wide_grid(),
        Grid([Notation(SYMBOLS)] * 3, [[Notation(SYMBOLS), "<0.001", Notation("R2 0.5")]]),
        Facts([(text, text) for text in texts]),
        Grid(["a", long[2], long[0]], [[t, t, "-1.5"] for t in texts], "Names", 2, range(99)),
        Grid(["Term", "n"], [["x", "1"]] * 120),
        Remarks(texts, long[0]),
    ]
    (tmp_path / "report.tex").write_text(
        "\\documentclass{article}\\usepackage{booktabs}\\begin{document}\n"
        + Summary("50% of $x_1$", blocks).as_latex()
        + "\\end{document}",
        encoding="utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "report.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    log = (tmp_path / "report.log").read_text(errors="replace")
    if "booktabs.sty' not found" in log:
        pytest.skip("needs pdflatex with booktabs")
    assert run.returncode == 0, log[-1500:]
    assert not re.findall("Overfull.*|Missing character.*", log)


def test_a_label_wraps_before_a_trials_table_is_split():
    header = ["VISIT", "THERAPY", "Difference", "Std. error", "df", "t", "P>|t|", "2.5%", "97.5%"]
    row = ["4", "PLACEBO vs DRUG", "-0.153", "0.698", "169", "-0.22", "0.827", "-1.530", "1.225"]
    assert "continued" not in Summary("", [Grid(header, [row], text_columns=2)]).as_latex()
