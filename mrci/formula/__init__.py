"""From a formula in R's or patsy's syntax and a table in any common form to design matrices."""

from mrci.formula.columns import Column
from mrci.formula.design import Design, Matrix, Terms
from mrci.formula.formula import Formula
from mrci.formula.namespace import Namespace, capture_namespace
from mrci.formula.reading import read_table
from mrci.formula.response import Response
from mrci.formula.table import Table
from mrci.formula.tokens import quote

__all__ = [
    "Column",
    "Design",
    "Formula",
    "Matrix",
    "Namespace",
    "Response",
    "Table",
    "Terms",
    "capture_namespace",
    "quote",
    "read_table",
]
