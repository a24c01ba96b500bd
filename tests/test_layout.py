"""What docs/architecture.md and docs/thresholds.md promise about the code."""

import ast
import re
from collections import Counter
from dataclasses import asdict
from pathlib import Path

from mrci.thresholds import THRESHOLDS

ROOT = Path(__file__).parents[1]


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text()) for path in (ROOT / "mrci").rglob("*.py")]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert [name for name, count in Counter(names).items() if count > 1] == []


def test_the_table_of_thresholds_has_each_with_its_value():
    rows = re.findall(
        r"^\| `(\w+)` \| ([^ |]+) \|", (ROOT / "docs/thresholds.md").read_text(), re.M
    )
    assert {name: float(value) for name, value in rows} == asdict(THRESHOLDS)


def test_every_threshold_is_used():
    source = "".join(path.read_text() for path in (ROOT / "mrci").rglob("*.py"))
    assert set(re.findall(r"THRESHOLDS\.(\w+)", source)) == set(asdict(THRESHOLDS))


def test_the_files_that_the_method_names_exist():
    text = "".join((ROOT / "docs" / page).read_text() for page in ("method.md", "architecture.md"))
    named = set(re.findall(r"`(\w+/\w+\.py)`", text))
    assert len(named) > 15
    assert [
        name for name in named if not any((ROOT / top / name).exists() for top in ("mrci", "."))
    ] == []
