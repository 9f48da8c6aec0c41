"""A tree as text, and as LaTeX.

A `Node` of the tree is an operation `op` on some `args`. Its `label` is a number's value, a name's spelling, or the
species that `count` counts. The `GRADIENTS` are `d_dx`, `d_dy` and `d_dz`.
"""

import re

from .nodes import COMPARISONS, GRADIENTS, Node

# The precedence of each operator. A name, a number or a call has the highest.
_PRECEDENCE = {
    "or": 1,
    "and": 2,
    "not": 3,
    **dict.fromkeys(COMPARISONS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "neg": 7,
    "**": 8,
}
_HIGHEST = 9
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta kappa lambda mu nu xi pi rho sigma tau phi chi psi omega "
    "Gamma Delta Theta Lambda Sigma Phi Psi Omega"
)
_SIGNS = {"*": r"\,", "<=": r"\le", ">=": r"\ge", "==": "=", "!=": r"\ne", "and": r"\wedge", "or": r"\vee"}


def _precedence(node: Node) -> int:
    is_negative = node.op == "number" and str(node.label).startswith("-")
    return _PRECEDENCE["neg"] if is_negative else _PRECEDENCE.get(node.op, _HIGHEST)


def _needs_brackets(node: Node, k: int) -> bool:
    """Whether the k-th operand of an operator must be put in brackets."""
    own, inner = _precedence(node), _precedence(node.args[k])
    # Among equals, powers group from the right, comparisons not at all, and the rest from the left.
    leads = node.op not in COMPARISONS and (k == 1 if node.op == "**" else k == 0)
    return inner < own or (inner == own and not leads)


def _number(value: object) -> str:
    return repr(value).removesuffix(".0")


def as_text(node: Node) -> str:
    """A text that is parsed as this tree."""
    if node.op in ("number", "name"):
        return _number(node.label) if node.op == "number" else str(node.label)
    if node.op == "count":
        return f"count({node.label if str(node.label).isidentifier() else repr(node.label)})"
    parts = [as_text(arg) for arg in node.args]
    if node.op not in _PRECEDENCE:
        return f"{node.op}({', '.join(parts)})"
    parts = [f"({part})" if _needs_brackets(node, k) else part for k, part in enumerate(parts)]
    if len(parts) == 1:
        return ("-" if node.op == "neg" else "not ") + parts[0]
    return ("^" if node.op == "**" else f" {node.op} ").join(parts)


def latex_words(words: str) -> str:
    """Any text, upright. Signs that LaTeX would obey are left out."""
    return r"\text{" + re.sub(r"[\\{}$&#%^~_<>]", " ", words) + "}"


def latex_name(spelling: str) -> str:
    """A name as LaTeX, with Greek letters spelt out as such. What follows the first underscore is a subscript."""
    main, _, subscript = spelling.strip("_").partition("_")
    symbol = f"\\{main}" if main in _GREEK.split() else main if len(main) == 1 else rf"\mathrm{{{main}}}"
    return f"{symbol}_{{{latex_name(subscript)}}}" if subscript else symbol


def _in_brackets(latex: str) -> str:
    return rf"\left({latex}\right)"


def as_latex(node: Node) -> str:
    """A tree as LaTeX, for math mode. A product has a thin space, or a dot before a number."""
    parts = [as_latex(arg) for arg in node.args]
    match node.op:
        case "number":
            # 1e-05 becomes 1 × 10⁻⁵.
            return re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", _number(node.label))
        case "name":
            return latex_name(str(node.label))
        case "count":
            return f"N_{{{latex_words(str(node.label))}}}"
        case "/":
            return rf"\frac{{{parts[0]}}}{{{parts[1]}}}"
        case "**":
            is_plain = node.args[0].op == "name" or parts[0].isdigit()
            return f"{{{parts[0] if is_plain else _in_brackets(parts[0])}}}^{{{parts[1]}}}"
        case "sqrt":
            return rf"\sqrt{{{parts[0]}}}"
        case "abs":
            return rf"\left|{parts[0]}\right|"
        case op if op in GRADIENTS:
            return rf"\partial_{op[-1]} {parts[0]}"
        case op if op not in _PRECEDENCE:
            return rf"\operatorname{{{op}}}" + _in_brackets(", ".join(parts))
    parts = [_in_brackets(part) if _needs_brackets(node, k) else part for k, part in enumerate(parts)]
    if len(parts) == 1:
        return ("-" if node.op == "neg" else r"\neg ") + parts[0]
    sign = r"\cdot" if node.op == "*" and parts[1][0] in "0123456789-" else _SIGNS.get(node.op, node.op)
    return f" {sign} ".join(parts)
