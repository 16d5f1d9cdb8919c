"""Finding the affine decomposition of a UFL integrand. All local.

The integrand is lowered to scalar arithmetic, and each node becomes a sum of monomials in
functions of the parameters, each times a number or a parameter-free UFL expression.
"""

from collections.abc import Mapping
from functools import reduce
from numbers import Number
from typing import Any

import numpy as np
import ufl
from ufl import classes as nodes
from ufl.algorithms import expand_indices, strip_variables
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

from dolfinx_coercivity.errors import NonAffineError
from dolfinx_coercivity.parameters.complexes import Complex, combine, number
from dolfinx_coercivity.parameters.expression import FUNCTIONS, ZERO, variable

type Monomial = frozenset[tuple[Complex, int]]
type Terms = dict[Monomial, Any]

_PLAIN: Monomial = frozenset()
_NAMES = {
    **{name: name for name in (*FUNCTIONS, "real", "imag", "conj")},
    **{"ln": "log", "power": "pow", "min_value": "min", "max_value": "max"},
    **{"conditional": "where", "and_condition": "min", "or_condition": "max"},
}


def lowered(form: ufl.Form) -> ufl.Form:
    """The form with its tensor algebra and its derivatives worked out."""
    # expand_indices would take one component of a tensor-valued ufl.variable for all of them.
    return strip_variables(apply_derivatives(apply_algebra_lowering(form)))


def split(integrand: Any, offsets: Mapping[Any, int]) -> Terms:
    """A lowered integrand as ``{monomial: parameter-free factor}``.

    Args:
        integrand: From :func:`lowered`.
        offsets: For each parameter constant, the place of its first component in mu.
    """
    known: dict[Any, Terms] = {}

    def visit(node: Any) -> Terms:
        if node not in known:
            if (leaf := _leaf(node, offsets)) is None:
                leaf = _operation(node, [visit(operand) for operand in node.ufl_operands])
            known[node] = leaf
        return known[node]

    return visit(expand_indices(integrand))


def coefficient(monomial: Monomial) -> Complex:
    """The monomial as a function of the parameters."""
    result = number(1)
    for atom, power in sorted(monomial, key=lambda item: (item[1] < 0, *map(str, item[0]))):
        factor = combine("pow", atom, number(abs(power)))
        result = combine("mul" if power > 0 else "truediv", result, factor)
    return result


def _leaf(node: Any, offsets: Mapping[Any, int]) -> Terms | None:
    base = node
    component: tuple[int, ...] = ()
    if isinstance(node, nodes.Indexed):
        base, component = node.ufl_operands[0], tuple(map(int, node.ufl_operands[1]))
    if isinstance(base, nodes.Constant):
        if base not in offsets:
            return {_PLAIN: base.value[component].item()}
        place = int(np.ravel_multi_index(component, base.ufl_shape)) if component else 0
        return _atom(Complex(variable(offsets[base] + place)))
    if isinstance(node, nodes.ScalarValue | nodes.Zero):
        return {_PLAIN: 0.0 if isinstance(node, nodes.Zero) else node.value()}
    if node._ufl_is_terminal_ or isinstance(node, nodes.Indexed | nodes.Grad):
        return {_PLAIN: node}
    return None


def _is_numeric(terms: Terms) -> bool:
    """Whether it depends on the parameters only, and not on space."""
    return all(isinstance(factor, Number) for factor in terms.values())


def _is_fixed(terms: Terms) -> bool:
    return terms.keys() <= {_PLAIN}


def _atom(function: Complex) -> Terms:
    if function.real.is_constant and function.imag.is_constant:
        imag = function.imag.value
        return {_PLAIN: complex(function.real.value, imag) if imag else function.real.value}
    return {frozenset({(function, 1)}): 1.0}


def _function(terms: Terms) -> Complex:
    parts = [combine("mul", number(factor), coefficient(key)) for key, factor in terms.items()]
    return reduce(lambda a, b: combine("add", a, b), parts, number(0))


def _single(terms: Terms) -> Terms:
    """Make a numeric sum one factor, scaled so that multiples of it give the same factor."""
    if len(terms) < 2 or not _is_numeric(terms):
        return terms
    keys = sorted(terms, key=lambda key: tuple(map(str, coefficient(key))))
    lead = terms[keys[0]]
    return _product(_atom(_function({key: terms[key] / lead for key in keys})), {_PLAIN: lead})


def add(total: Terms, more: Terms) -> Terms:
    """The sum of two decompositions."""
    total = dict(total)
    for key, factor in more.items():
        total[key] = total[key] + factor if key in total else factor
    return {key: f for key, f in total.items() if not (isinstance(f, Number) and f == 0)}


def _product(left: Terms, right: Terms) -> Terms:
    total: Terms = {}
    for first, a in _single(left).items():
        for second, b in _single(right).items():
            powers = dict(first)
            for atom, power in second:
                powers[atom] = powers.get(atom, 0) + power
            total = add(total, {frozenset(item for item in powers.items() if item[1]): a * b})
    return total


def _inverse(terms: Terms, node: Any) -> Terms:
    if len(terms := _single(terms)) != 1:
        raise _not_affine(node)
    ((key, factor),) = terms.items()
    return {frozenset((atom, -power) for atom, power in key): 1 / factor}


def _operation(node: Any, args: list[Terms]) -> Terms:
    numeric, name = all(map(_is_numeric, args)), node._ufl_handler_name_
    if not numeric and all(map(_is_fixed, args)):
        return {_PLAIN: node}
    first, last = args[0], args[-1]
    if name == "sum":
        return add(first, last)
    if name in ("product", "division"):
        return _product(first, last if name == "product" else _inverse(last, node))
    if name == "power" and _is_fixed(last) and _is_numeric(last):
        power = last.get(_PLAIN, 0)
        if power in range(-8, 9):
            base = first if power >= 0 else _inverse(first, node)
            return reduce(_product, [base] * abs(int(power)), {_PLAIN: 1.0})
    if isinstance(node, nodes.Restricted):
        return {key: f if isinstance(f, Number) else f(node.side()) for key, f in first.items()}
    if name == "conj":
        return {
            frozenset((combine("conj", atom), power) for atom, power in key): (
                f.conjugate() if isinstance(f, int | float | complex) else ufl.conj(f)
            )
            for key, f in first.items()
        }
    if numeric and name == "not_condition":
        return _atom(combine("sub", number(1), _function(first)))
    if numeric and name in _NAMES:
        return _atom(combine(_NAMES[name], *map(_function, args)))
    if name in ("real", "imag") and all(a.imag == ZERO for key in first for a, _ in key):
        return {key: getattr(ufl, name)(ufl.as_ufl(factor)) for key, factor in first.items()}
    if name == "conditional" and _is_numeric(first):
        test = _function(first)
        otherwise = _atom(combine("sub", number(1), test))
        return add(_product(_atom(test), args[1]), _product(otherwise, last))
    if name == "conditional" and _is_fixed(first):
        test, yes, no = node.ufl_operands[0], _single(args[1]), _single(last)
        return {key: ufl.conditional(test, yes.get(key, 0), no.get(key, 0)) for key in yes | no}
    if all(map(_is_fixed, args)):
        return {_PLAIN: node}
    raise _not_affine(node)


def _not_affine(node: Any) -> NonAffineError:
    return NonAffineError(
        f"The form is not affine in its parameters: the factor {str(node)[:400]} cannot be written "
        "as a sum of functions of the parameters times functions of space. Rewrite or approximate "
        "it as such a sum (by empirical interpolation, say), and use from_forms."
    )
