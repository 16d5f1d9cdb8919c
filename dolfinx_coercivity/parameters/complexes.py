"""Complex functions of the parameters, as pairs of real expressions."""

from typing import NamedTuple

from dolfinx_coercivity.errors import CoercivityError
from dolfinx_coercivity.parameters.expression import ONE, ZERO, Expression, apply, constant


class Complex(NamedTuple):
    """``real + i imag``."""

    real: Expression
    imag: Expression = ZERO


def number(value: complex) -> Complex:
    """A real or complex constant."""
    return Complex(constant(value.real), constant(value.imag))


def combine(name: str, *args: Complex) -> Complex:
    """One of the expression functions, or "real", "imag" or "conj", of complex arguments."""
    (a, b), (c, d) = args[0], args[-1]
    if name in ("real", "imag", "conj"):
        return Complex(a, -b) if name == "conj" else Complex(a if name == "real" else b)
    if all(arg.imag == ZERO for arg in args):
        return Complex(apply(name, *(arg.real for arg in args)))
    match name:
        case "add" | "sub":
            return Complex(apply(name, a, c), apply(name, b, d))
        case "mul":
            return Complex(a * c - b * d, a * d + b * c)
        case "truediv":
            top, bottom = combine("mul", args[0], Complex(c, -d)), c * c + d * d
            return Complex(top.real / bottom, top.imag / bottom)
        case "abs":
            return Complex(apply("sqrt", a * a + b * b))
        case "exp":
            return Complex(apply("exp", a) * apply("cos", b), apply("exp", a) * apply("sin", b))
        case "log":
            return Complex(apply("log", a * a + b * b) / 2, apply("atan2", b, a))
        case "sin":
            return Complex(apply("sin", a) * apply("cosh", b), apply("cos", a) * apply("sinh", b))
        case "cos":
            return Complex(apply("cos", a) * apply("cosh", b), -apply("sin", a) * apply("sinh", b))
        case "sqrt":
            return combine("pow", args[0], number(0.5))
        case "pow" if d == ZERO and c.is_constant and c.value in range(5):
            power = Complex(ONE)
            for _ in range(int(c.value)):
                power = combine("mul", power, args[0])
            return power
        case "pow":
            return combine("exp", combine("mul", args[1], combine("log", args[0])))
        case "where":
            return Complex(apply(name, a, args[1].real, c), apply(name, a, args[1].imag, d))
    raise CoercivityError(f"{name} of a complex value is not supported. Pass theta as a callable.")
