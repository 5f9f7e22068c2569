"""Finding columns that are linear combinations of others, whatever their units."""

import numpy as np

from bayesel._data.wording import listing
from bayesel._errors import DataError

# A column is dependent if the earlier ones leave less than this share of its spread...
_OF_SPREAD = 1e-7
# ...or less than this share of its size, which is what rounding leaves.
_OF_SIZE = 1e-11
# Cross-products keep half of the digits, so only an eigenvalue above this proves independence.
_CLEAR = 1e-10
# The rows that are copied at a time, and the dependent columns that a message names.
_BLOCK, _REPORTED = 16_384, 5


def triangle(matrix: np.ndarray) -> np.ndarray:
    """The square R of matrix = QR, found in blocks so that the matrix is not copied."""
    r = np.zeros((matrix.shape[1],) * 2)
    for start in range(0, len(matrix), _BLOCK):
        r = np.linalg.qr(np.vstack([r, matrix[start : start + _BLOCK]]), mode="r")
    return r


def _clearly_independent(matrix: np.ndarray, rows: np.ndarray) -> bool:
    """A quick test by cross-products, which lose half of the digits and so cannot say no."""
    gram = np.zeros((matrix.shape[1],) * 2)
    with np.errstate(all="ignore"):
        for start in range(0, len(matrix), _BLOCK):
            block, use = matrix[start : start + _BLOCK], rows[start : start + _BLOCK]
            block = block if use.all() else block.compress(use, axis=0)
            gram += block.T @ block
        size = np.sqrt(np.diag(gram))
        gram /= np.outer(size, size)
    return bool(np.isfinite(gram).all() and np.linalg.eigvalsh(gram)[0] > _CLEAR)


def _dependencies(matrix: np.ndarray, names: tuple[str, ...], rows: np.ndarray) -> list[str]:
    if _clearly_independent(matrix, rows):
        return []
    r = triangle(matrix if rows.all() else matrix[rows])
    size = np.hypot.reduce(r, axis=0)
    r = r / np.where(size > 0, size, 1.0)
    spread = np.linalg.norm(r[1:] if names[0] == "Intercept" else r, axis=0)
    limit = np.maximum(_OF_SPREAD * spread, _OF_SIZE)
    active = list(range(len(names)))
    found: list[str] = []
    while active and len(found) < _REPORTED:
        t = np.linalg.qr(r[:, active], mode="r")
        weak = np.abs(np.diag(t)) <= limit[active]
        if not weak.any():
            break
        k = int(weak.argmax())
        column = active.pop(k)
        share = np.abs(np.linalg.solve(t[:k, :k], t[:k, k]))
        others = [names[j] for j, s in zip(active, share, strict=False) if s > 10 * limit[column]]
        if not others:
            found.append(f"{names[column]!r} is always 0")
        elif others == ["Intercept"]:
            found.append(f"{names[column]!r} is constant, like 'Intercept'")
        else:
            found.append(f"{names[column]!r} is a linear combination of {listing(others)}")
    return found


def refuse_collinear(
    matrix: np.ndarray, names: tuple[str, ...], equation: str, rows: np.ndarray
) -> None:
    """Raise if the columns are dependent on these rows."""
    found = _dependencies(matrix, names, rows)
    if not found:
        return
    where, cure = "", "Remove one column of each such set."
    if len(_dependencies(matrix, names, ~np.isnan(matrix[:, 0]))) < len(found):
        if equation != "selection":
            where = ", among the selected rows"
            cure += " If only unselected rows have some level of a factor, merge it with another."
        else:
            where = ", among the rows with a weight above 0"
    raise DataError(
        f"Collinear columns in the {equation} equation{where}: {'; '.join(found)}. {cure}"
    )
