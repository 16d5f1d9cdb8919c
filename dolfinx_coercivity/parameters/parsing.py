"""Reading expressions such as ``"exp(mu[0])"``. The text is parsed, and never executed."""

import ast
import math
from collections.abc import Sequence

from dolfinx_coercivity.errors import CoercivityError
from dolfinx_coercivity.parameters.complexes import Complex, combine, number
from dolfinx_coercivity.parameters.expression import FUNCTIONS, INFIX, MAX_DEPTH, variable

MAX_LENGTH = 1_000_000

_OPERATORS: dict[type, str] = {
    **dict(zip((ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow), INFIX, strict=True)),
    **{ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"},
}
_ARITY = {name: entry[0] for name, entry in FUNCTIONS.items()} | {"real": 1, "imag": 1, "conj": 1}


def parse(text: str, names: Sequence[str]) -> Complex:
    """The function that ``text`` writes, of parameters with these names."""
    if len(text) > MAX_LENGTH:
        raise CoercivityError(f"An expression is past the limit of {MAX_LENGTH} characters.")
    try:
        return _read(ast.parse(text.strip(), mode="eval").body, names, 0)
    except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError) as error:
        raise CoercivityError(f"Cannot read the expression {text[:80]!r}: {error}") from error


def _read(node: ast.expr, names: Sequence[str], depth: int) -> Complex:
    if depth > MAX_DEPTH + 10:
        raise ValueError(f"it is past the limit of depth {MAX_DEPTH}. Simplify it.")

    def of(name: str, *args: ast.expr) -> Complex:
        return combine(name, *(_read(arg, names, depth + 1) for arg in args))

    match node:
        case ast.Constant(int() | float() | complex() as value):
            return number(value)
        case ast.Name(name) if name in names:
            return Complex(variable(names.index(name)))
        case ast.Name("pi"):
            return number(math.pi)
        case ast.Subscript(ast.Name("mu"), ast.Constant(int() as index)) if index < len(names):
            return Complex(variable(int(index)))
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
            return of("mul", ast.Constant(-1 if isinstance(sign, ast.USub) else 1), operand)
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            return of(_OPERATORS[type(op)], left, right)
        case ast.Call(ast.Name(name), args, []) if _ARITY.get(name) == len(args):
            return of(name, *args)
    raise ValueError(
        f"{ast.unparse(node)[:80]!r} is not allowed. Use numbers, pi, mu[0] to "
        f"mu[{len(names) - 1}], + - * / **, and {', '.join(sorted(_ARITY.keys() - INFIX.keys()))}."
    )
