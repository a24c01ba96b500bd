"""The largest design that is built, checked before any memory is set aside for it."""

from mrci.formula.functions.values import TermError

MOST_COLUMNS = 5_000
MOST_CELLS = 500_000_000


def check_size(n_rows: int, n_columns: int) -> None:
    if n_columns > MOST_COLUMNS or n_rows * n_columns > MOST_CELLS:
        rows = f"{n_rows:,} rows by " * bool(n_rows)
        raise TermError(
            f"it needs {rows}{n_columns:,} columns, and the limit is "
            f"{MOST_COLUMNS:,} columns and {MOST_CELLS:,} cells. Use fewer terms, levels or rows."
        )
