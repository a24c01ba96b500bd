"""The examples in the README and the docs run, and print what they claim."""

import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import mrci

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
SHOW_OUTPUT = [ROOT / "README.md", ROOT / "docs/choosing.md"]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize(
    "page", [page for page in PAGES[1:] if blocks(page, "python")], ids=name_of
)
def test_the_examples_of_a_page_run(page):
    namespace = {}
    exec("\n".join(blocks(page, "python")), namespace)
    plt.close("all")
    predicted = namespace["fit"].predict()
    assert predicted.index.equals(namespace["data"].index)
    assert np.isfinite(predicted.dropna()).to_numpy().any()
    if "intervals" in namespace:
        assert np.isfinite([*namespace["fit"].bse, *np.ravel(namespace["intervals"].q_mr)]).all()


@pytest.mark.parametrize("page", SHOW_OUTPUT, ids=name_of)
def test_a_page_shows_its_examples_real_output(page, capsys):
    exec("\n".join(blocks(page, "python")), {})
    plt.close("all")
    assert capsys.readouterr().out == "".join(blocks(page, "text"))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def public_functions():
    for module in (mrci, mrci.study):
        for name in module.__all__:
            if inspect.isfunction(getattr(module, name)):
                yield f"{module.__name__}.{name}"


def test_the_reference_has_every_public_function():
    text = (ROOT / "docs/reference.md").read_text(encoding="utf-8")
    assert not set(public_functions()) - set(re.findall(r"^::: (\S+)", text, re.M))


def described_arguments(function):
    lines = re.findall(r"^(\w+(?:, \w+)*)\n    \S", inspect.getdoc(function), re.M)
    return {name for line in lines for name in line.split(", ")}


@pytest.mark.parametrize("function", [mrci.regress, mrci.conformal, mrci.survival])
def test_every_argument_is_described(function):
    arguments, own = set(inspect.signature(function).parameters), described_arguments(function)
    assert own <= arguments <= own | described_arguments(mrci.regress)
