"""The formulas that may be read from a file: those that can only compute with columns."""

import ast
import unicodedata
from collections.abc import Iterable

from bayesel._data.formulas.expressions import CONTRASTS, TRANSFORMS
from bayesel._data.formulas.parsing import parse
from bayesel._errors import SpecificationError

_NUMPY_FUNCTIONS = (
    "abs absolute arccos arcsin arcsinh arctan arctanh cbrt ceil clip cos cosh digitize exp exp2 "
    "expm1 floor isin log log10 log1p log2 logical_and logical_not logical_or maximum minimum "
    "power rint round sign sin sinh sqrt square tan tanh trunc where"
)
_CONTRAST_FUNCTIONS = "treatment SAS sum helmert diff poly custom"
_CONTRASTS = {*CONTRASTS, *(f"contr.{name}" for name in _CONTRAST_FUNCTIONS.split())}
_FUNCTIONS = {
    *(set(TRANSFORMS) - {"np", "contr"}),
    *(f"np.{name}" for name in _NUMPY_FUNCTIONS.split()),
    *_CONTRASTS,
    "abs",
    "Q",
}
_CONSTANTS = {"np.pi", "np.e", "np.inf", *_CONTRASTS}
_OPERATORS = (
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.BitAnd, ast.BitOr, ast.BitXor),
)
_MAX_EXPONENT = 100


def check_formula_is_safe(formula: str, columns: Iterable[str]) -> None:
    """Raise `SpecificationError` unless the formula is within the allow-list. Nothing is run.

    Allowed are columns, literals, arithmetic, comparisons, formulaic's transforms and a fixed
    list of numpy functions.
    """
    known = {name for name in columns if isinstance(name, str)}
    parsed = parse(formula)
    for piece in parsed.right if parsed.left is None else (parsed.left, *parsed.right):
        if piece.code is None:
            found = None if piece.label in known else piece.label
        else:
            names = {unicodedata.normalize("NFKC", name) for name in known}
            names |= {alias for alias, name in piece.quoted if name in known}
            node = _first_refused(ast.parse(piece.code, mode="eval").body, names)
            found = None if node is None else ast.unparse(node)
        if found is not None:
            raise SpecificationError(
                f"the term {piece.label} uses {found}, which is not a column, arithmetic, or one "
                "of the listed transforms and numpy functions"
            )


def _first_refused(node: ast.expr, columns: set[str]) -> ast.expr | None:
    children: list[ast.expr]
    match node:
        case ast.Constant():
            return None
        case ast.Name(id=name) if name in columns:
            return None
        case ast.Name() | ast.Attribute() if ast.unparse(node) in _CONSTANTS:
            return None
        case ast.Call(func=func, args=args, keywords=keywords):
            if ast.unparse(func) not in _FUNCTIONS:
                return func
            if any(k.arg in (None, "out") or str(k.arg).startswith("_") for k in keywords):
                return node
            children = [*args, *(keyword.value for keyword in keywords)]
        case ast.BinOp(left=left, right=right) if _is_arithmetic(node, columns):
            children = [left, right]
        case ast.UnaryOp(operand=operand):
            children = [operand]
        case ast.Compare(left=left, comparators=rest):
            children = [left, *rest]
        case ast.List(elts=items) | ast.Tuple(elts=items):
            children = items
        case ast.Dict(keys=keys, values=values) if None not in keys:
            children = [*(key for key in keys if key), *values]
        case _:
            return node
    return next(filter(None, (_first_refused(child, columns) for child in children)), None)


def _is_arithmetic(node: ast.BinOp, columns: set[str]) -> bool:
    """False also for literals that would fill the memory, such as [0] * n or 9 ** 9 ** 9."""
    for side in (node.left, node.right):
        text = isinstance(side, ast.Constant) and isinstance(side.value, str | bytes)
        if text or isinstance(side, ast.List | ast.Tuple):
            return False
    on_columns = any(isinstance(n, ast.Name) and n.id in columns for n in ast.walk(node))
    if isinstance(node.op, ast.Pow) and not on_columns:
        try:
            ast.literal_eval(node.left)
            return abs(ast.literal_eval(node.right)) <= _MAX_EXPONENT
        except (ValueError, TypeError):
            return False
    return isinstance(node.op, _OPERATORS)
