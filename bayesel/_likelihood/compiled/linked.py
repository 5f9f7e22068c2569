"""Functions that numba compiles into a PyTensor graph, each with a key for PyTensor's cache.

They find a kernel by its symbol, since its address differs from one process to the next.
"""

from collections.abc import Callable

import numpy as np
from numba import literal_unroll

from bayesel._likelihood.compiled.drivers import fold, run_rows
from bayesel._math.cache import entry_name, fingerprint
from bayesel._math.jit import linked_address

type Linked = tuple[Callable[..., tuple[np.ndarray, np.ndarray]], str]

_FINGERPRINT = fingerprint(__name__)


def linked_rows(symbols: tuple[str, str], width: int, height: int) -> Linked:
    """From the recipe's data and `width` columns to each row's `height` outputs."""
    selected, unselected = (linked_address(symbol) for symbol in symbols)

    def selection_rows(data: np.ndarray, *inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y = inputs[-1]
        n = len(y)
        columns, out = np.empty((width, n)), np.empty((height, n))
        j = 0
        for x in literal_unroll(inputs):
            if len(x) == n:
                for i in range(n):
                    columns[j, i] = x[i]
            elif len(x) == 1:
                for i in range(n):
                    columns[j, i] = x[0]
            else:
                raise ValueError("A parameter of Selection does not have one entry for each row")
            j += 1  # noqa: SIM113 (numba cannot enumerate an unrolled tuple)
        # Selected rows fill the list from its start, and unselected rows from its end.
        rows, count = np.empty(n, np.int64), 0
        for i in range(n):
            seen = not np.isnan(y[i])
            rows[count if seen else n - 1 - (i - count)] = i
            count += seen
        run_rows(selected(), data.copy(), columns, rows[:count], out)
        run_rows(unselected(), data.copy(), columns, rows[count:], out)
        return out[0], out[1:]

    return selection_rows, entry_name("rows", symbols, width, height, _FINGERPRINT)


def linked_total(symbols: tuple[str, str]) -> Linked:
    """From z and the arrays of `Tiles` to the log-likelihood and its gradient."""
    selected, unselected = (linked_address(symbol) for symbol in symbols)

    def selection_total(
        z: np.ndarray, values: np.ndarray, counts: np.ndarray, layout: np.ndarray, data: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        values, counts = np.ascontiguousarray(values), np.ascontiguousarray(counts)
        result = fold(
            selected(), unselected(), values, counts, layout.copy(), data.copy(), z.copy(), 1
        )
        return np.asarray(result[0]), result[1:]

    return selection_total, entry_name("total", symbols, _FINGERPRINT)
