"""Run the text of a `Program` with NumPy, where it cannot be run as machine code."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import erfcx

from bayesel._math.simd.program import CHUNK
from bayesel._math.simd.steps import Block, Reader, Step, needed

# Rows at a time: enough to spread the cost of a NumPy call, and few enough to stay in the cache.
_BATCH = 4096
# Below this, `special.exp` gives zero and not a subnormal number, which formulas may rely on.
_UNDERFLOW = -1022.5 * math.log(2)

# All that the statements call. The second group stands for the polynomials of `special`.
_FUNCTIONS: dict[str, Callable] = {
    **{name: getattr(np, name) for name in ("where", "sqrt", "count_nonzero")},
    **{name: getattr(np, name) for name in ("intp", "uint64", "float64")},
    **{name: getattr(np, name) for name in ("expm1", "log", "log1p", "arctan")},
    "log_positive": np.log,
    "exp": lambda x: np.exp(x) * (x > _UNDERFLOW),
    "mills": lambda x: math.sqrt(math.pi / 2) * erfcx(x * math.sqrt(0.5)),
}


def _python(block: Block, live: set[Step | Block]) -> tuple[list[str], set[str]]:
    """A block's lines, and the names that they take from outside it.

    Each array is deleted after its last use, so that the next one reuses its memory.
    """
    items = [item for item in block.items if item in live]
    own = {item.target for item in items if isinstance(item, Step)}
    backwards: list[str] = []
    used: set[str] = set()
    for item in reversed(items):
        if isinstance(item, Block):
            lines, names = _python(item, live)
        else:
            text, names = item.template.format(*item.operands), set(item.operands)
            if item is block.test:
                text = f"if not {text}: break" if block.is_loop else f"if {text}:"
            lines = [f"{item.target} = {text}" if item.target else text]
        if last := sorted((names - used) & own):
            lines.append(f"del {', '.join(last)}")
        backwards += reversed(lines)
        used |= names
    if block.parent is None:
        head = "def kernel(inputs, outputs, data):"
    else:
        head = "while True:" if block.is_loop else backwards.pop()
    return [head, *(f" {line}" for line in reversed(backwards))], used - own


class Interpreted:
    """A kernel as a Python function. It is made of the program's instructions and numbers alone."""

    def __init__(self, source: str) -> None:
        reader = Reader(source)
        lines, _ = _python(reader.root, needed(reader))
        scope: dict = _FUNCTIONS | reader.constants
        exec(compile("\n".join(lines), "<bayesel kernel>", "exec"), scope)
        self._function = scope["kernel"]

    def run(self, data: np.ndarray, columns: np.ndarray, rows: np.ndarray, out: np.ndarray) -> None:
        """Set out[:, rows] to the kernel's outputs for columns[:, rows]."""
        for first in range(0, len(rows), _BATCH):
            batch = rows[first : first + _BATCH]
            # The program finds column j at the place j * CHUNK.
            inputs = {j * CHUNK: column[batch] for j, column in enumerate(columns)}
            outputs: dict[int, np.ndarray] = {}
            with np.errstate(all="ignore"):
                self._function(inputs, outputs, data)
            for j, column in enumerate(out):
                column[batch] = outputs[j * CHUNK]
