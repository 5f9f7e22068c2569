"""The largest design that is built."""

from bayesel._errors import SpecificationError

MAX_COLUMNS = 500
MAX_CELLS = 100_000_000  # 800 MB of float64


def refuse_large(rows: int, columns: int, widest: str) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise SpecificationError(
            f"The design is too large: at least {columns:,} columns on {rows:,} rows, against a "
            f"limit of {MAX_COLUMNS} columns and {MAX_CELLS:,} cells for each equation. Its "
            f"widest term is {widest}. If that is an id or a number used as a factor, remove it "
            "or convert it; otherwise merge levels, or use fewer terms or rows."
        )
