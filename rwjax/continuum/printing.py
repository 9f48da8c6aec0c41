"""Equations as text and LaTeX."""

import math
from collections.abc import Sequence
from typing import Protocol

import sympy
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from ..core.types import Term
from .symbolic import Terms, densities, evaluated, symbolic_copy

# SymPy expands and factors a polynomial of up to this degree at once. It reads u^1.001 as one of degree 1,001.
_HIGHEST_DEGREE = 300


class _Text(StrPrinter):
    def _print_Piecewise(self, expr: sympy.Piecewise) -> str:
        *cases, (text, _) = ((self._print(value), self._print(test)) for value, test in expr.args)
        for value, test in reversed(cases):
            text = f"where({test}, {value}, {text})"
        return text

    def _print_Float(self, expr: sympy.Float) -> str:
        return f"{float(expr):.6g}"


class _Latex(LatexPrinter):
    def _print_Float(self, expr: sympy.Float) -> str:
        digits, _, exponent = f"{float(expr):.6g}".partition("e")
        return rf"{digits} \cdot 10^{{{int(exponent)}}}" if exponent else digits

    def _print_Symbol(self, expr: sympy.Symbol, style: str = "plain") -> str:
        known = super()._print_Symbol(expr, style)
        return known if expr.name.isalpha() and known.startswith("\\") else _latex_name(expr.name)


def _latex_name(name: str) -> str:
    plain = "".join(c if c.isalnum() or c in ".,/()" else r"\partial " if c == "∂" else r"\_" for c in name)
    return plain if len(name) == 1 else rf"\mathrm{{{plain}}}"


class _Notation:
    """The marks that differ between text and LaTeX."""

    def __init__(self, latex: bool) -> None:
        self.latex = latex
        self.gradient, self.divergence = (r"\nabla ", r"\nabla\cdot") if latex else ("∇", "∇·")

    def expression(self, expr: sympy.Expr) -> str:
        if expr.is_Mul and expr.args[0] == -1:  # SymPy writes the 1 of an unevaluated product.
            rest = sympy.Mul(*expr.args[1:], evaluate=False)
            return "-" + (self.bracket(self.expression(rest)) if rest.is_Add else self.expression(rest))
        if self.latex:
            return _Latex({"order": "rev-lex"}).doprint(expr)
        return _Text({"order": "rev-lex"}).doprint(expr).replace("**", "^").replace("*", " ")

    def derivative(self, of: str, by: str | sympy.Symbol, mark: str = "∂") -> str:
        if self.latex:
            mark = r"\partial " if mark == "∂" else mark
            return rf"\frac{{{mark}{of}}}{{{mark}{by}}}"
        return f"{mark}{of}/{mark}{by}"

    def name(self, letter: str, labels: Sequence[sympy.Expr]) -> str:
        listed = ",".join(self.expression(label) for label in labels)
        if not labels:
            return letter
        if self.latex:
            return f"{letter}_{{{listed}}}"
        return f"{letter}_{listed}" if len(labels) == 1 else f"{letter}[{listed}]"

    def bracket(self, inside: str) -> str:
        return rf"\left({inside}\right)" if self.latex else f"({inside})"

    def lines(self, equations: Sequence[tuple[str, str]], definitions: Sequence[tuple[str, str]] = ()) -> str:
        if self.latex:
            rows = r" \\ ".join(f"{left} &= {right}" for left, right in (*equations, *definitions))
            return rf"\begin{{aligned}} {rows} \end{{aligned}}"
        return "\n".join([*(f"{a} = {b}" for a, b in equations), *(f"  {a} = {b}" for a, b in definitions)])


def _degree(expr: sympy.Expr) -> float:
    """A bound on the degree of the polynomial that SymPy would make of an expression, if that is safe to attempt."""
    if expr.is_Add or expr.is_Mul:
        degrees = [_degree(arg) for arg in expr.args]
        return max(degrees) if expr.is_Add else sum(degrees)
    if expr.is_Pow:
        factor, _ = expr.exp.as_coeff_Mul()
        return max(_degree(expr.base), 1) * abs(factor.p) if factor.is_Rational and not expr.exp.is_Add else math.inf
    if expr.is_Atom:
        return 0 if expr.is_Number else 1
    return 1 if isinstance(expr, sympy.core.function.AppliedUndef) else math.inf


def _is_zero(expr: sympy.Expr) -> bool:
    return (sympy.expand(expr) if _degree(expr) <= _HIGHEST_DEGREE else expr) == 0


def factored(expr: sympy.Expr, variables: Sequence[sympy.Expr]) -> sympy.Expr:
    """`expr` as a product in which each factor starts from 1 where it can, as in r u (1 − u/K), with decimals.

    The factors that have none of the `variables`, such as parameters, are gathered into one scale. Its numerator is
    written first and its denominator last. An expression with functions such as exp, or with high powers, stays as it
    was written.
    """
    if _degree(expr) > _HIGHEST_DEGREE:
        return _decimal(expr)
    scale, factors = sympy.S.One, []
    for factor in sympy.Mul.make_args(sympy.factor(expr)):
        base, power = factor.as_base_exp()
        if not factor.has(*variables):
            scale *= factor
            continue
        # A sum is divided by its value where all variables are 0, which goes into the scale. If that value is
        # itself a sum, such as b − d, it would only clutter the terms.
        origin = base.subs(dict.fromkeys(variables, 0)) if base.is_Add and power.is_Integer else sympy.S.Zero
        if origin.is_finite is not False and origin != 0 and not origin.is_Add:
            base = sympy.collect(sympy.expand(base / origin), variables, sympy.factor)
            scale *= origin**power
        factors.append(_decimal(base) ** _decimal(power))
    top, bottom = (scale, 1) if scale.is_number else sympy.fraction(sympy.factor(scale))
    leading = [] if top == 1 and factors else [_decimal(part) for part in sympy.Mul.make_args(top)]
    trailing = [] if bottom == 1 else [sympy.Pow(bottom, -1, evaluate=False)]
    return sympy.Mul(*leading, *factors, *trailing, evaluate=False)


def _decimal(expr: sympy.Expr) -> sympy.Expr:
    return expr.xreplace({n: sympy.Float(n) for n in expr.atoms(sympy.Rational) if not n.is_Integer})


class _Writer:
    """Writes a PDE with a letter for each term, and collects what the letters stand for.

    The PDE is ∂u_s/∂t = ∇·(Σ_r D_sr ∇u_r − f_s) + R_s. `terms` has the SymPy expressions `diffusivity[axis][s][r]`,
    `flux[axis][s]` and `reaction[s]`, and the symbols `u`, `x` and `t`.
    """

    def __init__(self, terms: Terms, latex: bool) -> None:
        self.terms, self.marks = terms, _Notation(latex)
        self.variables = (*terms.u, *terms.x, terms.t)
        self.definitions: dict[str, str] = {}

    def write(self) -> str:
        marks = self.marks
        equations = [(marks.derivative(marks.expression(u), "t"), self._side(s)) for s, u in enumerate(self.terms.u)]
        return marks.lines(equations, list(self.definitions.items()))

    def _side(self, s: int) -> str:
        """The right-hand side for the species s: its diffusion, its drift and its reaction."""
        terms, marks = self.terms, self.marks
        isotropic = len(terms.x) > 1 and all(matrix[s] == terms.diffusivity[0][s] for matrix in terms.diffusivity)
        parts = []
        if isotropic and (flux := self._diffusion(s, None)):
            parts.append(f"+ {marks.divergence}{marks.bracket(flux)}")
        for k, x in enumerate(terms.x):
            if not isotropic and (flux := self._diffusion(s, k)):
                parts.append(f"+ {marks.derivative('', x)}{marks.bracket(flux)}")
        for k, x in enumerate(terms.x):
            if flux := self._drift(s, k):
                parts.append(f"- {marks.derivative('', x)}{marks.bracket(flux)}")
        if not _is_zero(terms.reaction[s]):
            parts.append("+ " + self._define("R", self._labels(None, s), terms.reaction[s]))
        return " ".join(parts).removeprefix("+ ") or "0"

    def _diffusion(self, s: int, axis: int | None) -> str:
        """Σ D ∇u for the species s, along one axis or with None along all. It is "" if there is no diffusion."""
        marks, parts = self.marks, []
        for r, term in enumerate(self.terms.diffusivity[axis or 0][s]):
            if not _is_zero(term):
                u = marks.expression(self.terms.u[r])
                slope = marks.gradient + u if axis is None else marks.derivative(u, self.terms.x[axis])
                parts.append(f"{self._define('D', self._labels(axis, s, r), term)} {slope}")
        return " + ".join(parts)

    def _drift(self, s: int, axis: int) -> str:
        """The flux as a velocity times a shape such as u (1 − u), if it splits so."""
        flux, labels = self.terms.flux[axis][s], self._labels(axis, s)
        if _is_zero(flux):
            return ""
        factors = sympy.Mul.make_args(factored(flux, self.terms.u))
        shape = [factor for factor in factors if factor.has(*self.terms.u)]
        if self.terms.u[s] not in shape:
            return self._define("f", labels, flux)
        velocity = self._define("v", labels, sympy.Mul(*(f for f in factors if f not in shape)), factor=False)
        return f"{velocity} {self.marks.expression(sympy.Mul(*shape, evaluate=False))}"

    def _labels(self, axis: int | None, *species: int) -> list[sympy.Expr]:
        across = [self.terms.x[axis]] if axis is not None and len(self.terms.x) > 1 else []
        return across + ([self.terms.u[s] for s in species] if len(self.terms.u) > 1 else [])

    def _define(self, letter: str, labels: Sequence[sympy.Expr], term: sympy.Expr, factor: bool = True) -> str:
        """The name of a term, such as D(u). What it stands for is added to the `definitions`."""
        name = self.marks.name(letter, labels)
        arguments = [self.marks.expression(v) for v in self.variables if term.has(v)]
        if arguments and len(self.terms.u) == 1:
            name += f"({', '.join(arguments)})"
        if not isinstance(term, sympy.core.function.AppliedUndef):
            self.definitions[name] = self.marks.expression(factored(term, self.variables) if factor else term)
        return name


def pde_text(terms: Terms) -> str:
    return _Writer(terms, latex=False).write()


def pde_latex(terms: Terms) -> str:
    return _Writer(terms, latex=True).write()


class _Reacting(Protocol):
    @property
    def species(self) -> tuple[str, ...]: ...

    def reaction(self, u: Sequence[Term], t: Term) -> Sequence[Term]: ...


def ode_lines(ode: _Reacting, symbols: bool, latex: bool) -> str:
    """One line for each species' rate."""
    marks, exact, t = _Notation(latex), symbolic_copy(ode, symbols)[0], sympy.Symbol("t")
    u = densities(ode.species)
    rates = evaluated(lambda: exact.reaction(u, t), "R", (len(u),), u)
    left = [marks.derivative(marks.expression(v), "t", "d") for v in u]
    return marks.lines([(a, marks.expression(factored(b, (*u, t)))) for a, b in zip(left, rates, strict=True)])
