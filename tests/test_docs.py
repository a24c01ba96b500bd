"""The examples in the README and the docs run, and print what they claim."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES[1:] if blocks(page, "python")], ids=lambda page: page.name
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


def test_the_readme_shows_its_examples_real_output(capsys):
    exec("\n".join(blocks(PAGES[0], "python")), {})
    plt.close("all")
    assert capsys.readouterr().out == "".join(blocks(PAGES[0], "text"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
