"""Tables and plots of plain data. Nothing here knows about results."""

from mrci.report.blocks import Block, Facts, Grid, Notation, Remarks
from mrci.report.numbers import format_column, format_estimates, format_number, format_p
from mrci.report.summary import Summary

__all__ = [
    "Block",
    "Facts",
    "Grid",
    "Notation",
    "Remarks",
    "Summary",
    "format_column",
    "format_estimates",
    "format_number",
    "format_p",
]
