"""From a formula in R's or patsy's syntax and a table in any common form to design matrices."""

from mrci.formula.data.columns import Column
from mrci.formula.data.reading import read_table
from mrci.formula.data.table import Table
from mrci.formula.design.design import LearntDesign, Matrix
from mrci.formula.design.formula import Formula
from mrci.formula.design.response import Response
from mrci.formula.design.terms import Terms
from mrci.formula.functions.namespace import Namespace, capture_namespace
from mrci.formula.syntax.hypotheses import linear_hypothesis
from mrci.formula.syntax.tokens import quote

__all__ = [
    "Column",
    "Formula",
    "LearntDesign",
    "Matrix",
    "Namespace",
    "Response",
    "Table",
    "Terms",
    "capture_namespace",
    "linear_hypothesis",
    "quote",
    "read_table",
]
