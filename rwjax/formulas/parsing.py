"""From text to a tree. Python's parser finds the structure, and only what is listed here is taken from it.

A `Node` of the tree is an operation `op` on some `args`, and its `label` is a number's value or a name's spelling.
`CALLS` has the number of arguments of each function, and `DEEPEST` is the limit on nesting.
"""

import ast
import functools
import itertools
import math
import re

from ..core.errors import InputError, unknown
from .nodes import CALLS, DEEPEST, DRAWS, GRADIENTS, Node, name, number, operation, too_deep

# The most characters in a text. No person writes more, and a limit keeps a hostile one from taking long.
LONGEST = 2000

_TOKEN = re.compile(
    r"""(?P<space>\s+)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<word>[^\W\d]\w*)
    | (?P<quoted>"[^"]*"|'[^']*')
    | (?P<sign>\*\*|[<>=!]=|[-+*/^()<>,])""",
    re.VERBOSE,
)
# What word processors and typesetters make of the plain signs.
_TYPESET = str.maketrans(
    {"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">=", "≠": "!=", "“": '"', "”": '"', "‘": "'", "’": "'"}
)
_LOGIC = ("and", "or", "not")
_ADVICE = {
    "=": "Compare with ==.",
    "%": "Write mod(a, b).",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(...).",
    "!": "Write 'not'.",
    "[": "Use round brackets.",
    "{": "Use round brackets.",
    ".": "Functions stand alone, as in exp(x).",
    "?": "Write where(condition, a, b).",
}
_OPERATORS = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**", ast.And: "and", ast.Or: "or"}
_COMPARISONS = {ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="}


def is_name(text: object) -> bool:
    """Whether a formula could refer to it."""
    found = _TOKEN.fullmatch(text) if isinstance(text, str) else None
    return found is not None and found.lastgroup == "word" and str(text).isidentifier() and text not in _LOGIC


def parse(text: str) -> Node:
    """The tree of a text. The message of an `InputError` speaks of the text as "it"."""
    if len(text) > LONGEST:
        raise InputError(f"It has {len(text):,} characters, and the limit is {LONGEST:,}. Shorten it.")
    source, atoms = _disguised(text.translate(_TYPESET))
    if not source:
        raise InputError("It is empty. Give a number, or an expression such as 'b * (1 - crowd)'.")
    try:
        tree = ast.parse(source, mode="eval")
    except SyntaxError:
        raise InputError(
            "Its syntax is wrong. Check that brackets pair up and that every operator has its operands, and write "
            "each product with *."
        ) from None
    except (RecursionError, MemoryError):
        raise too_deep() from None
    return _Reader(atoms).node(tree.body, 0)


def _disguised(text: str) -> tuple[str, dict[str, Node]]:
    """A text for Python's parser, with atom0, atom1, … for each name, number and quotation, and the node of each.

    Words that Python keeps to itself, such as `lambda`, can thus be ordinary names.
    """
    pieces, atoms, place, brackets = list[str](), dict[str, Node](), 0, 0
    while place < len(text):
        if (token := _TOKEN.match(text, place)) is None:
            raise InputError(f"A formula cannot hold {text[place]!r}. {_ADVICE.get(text[place], 'Remove it.')}")
        piece, kind, place = token.group(), token.lastgroup, token.end()
        brackets += (piece == "(") - (piece == ")")
        if brackets > DEEPEST:
            raise too_deep()
        if kind == "sign" or piece in _LOGIC:
            pieces.append("**" if piece == "^" else piece)
        elif kind != "space":
            pieces.append(stand_in := f"atom{len(atoms)}")
            atoms[stand_in] = _atom(piece, kind)
    return " ".join(pieces), atoms


def _atom(piece: str, kind: str | None) -> Node:
    if kind == "quoted":
        return Node("quoted", label=piece[1:-1])
    if kind == "word":
        if not piece.isidentifier():
            raise InputError(f"{piece!r} cannot be a name. Write powers with ^, as in x^2.")
        return name(piece)
    if not math.isfinite(float(piece)):
        raise InputError(f"The number {piece[:30]} is too large. Use one below 1e308.")
    return number(float(piece))


class _Reader:
    """It turns Python's syntax tree into nodes. `atoms` has the name, number or quotation behind each stand-in."""

    def __init__(self, atoms: dict[str, Node]) -> None:
        self.atoms, self.draws = atoms, itertools.count()

    def node(self, tree: ast.expr, depth: int) -> Node:
        """The node of an expression at some depth, if it is allowed. `a < b < c` becomes `a < b and b < c`."""
        if depth > DEEPEST:
            raise too_deep()
        inner = functools.partial(self.node, depth=depth + 1)
        match tree:
            case ast.Name(stand_in) if self.atoms[stand_in].op != "quoted":
                return self.atoms[stand_in]
            case ast.Name():
                raise InputError("Quotation marks belong only around a species, as in count('red cell'). Remove them.")
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return operation(_OPERATORS[type(op)], inner(left), inner(right))
            case ast.UnaryOp(ast.UAdd(), operand):
                return inner(operand)
            case ast.UnaryOp(op, operand):
                return operation("not" if isinstance(op, ast.Not) else "neg", inner(operand))
            case ast.BoolOp(op, values):
                return _chained(_OPERATORS[type(op)], [*map(inner, values)])
            case ast.Compare(left, ops, comparators):
                pairs = zip(ops, itertools.pairwise(map(inner, (left, *comparators))), strict=True)
                return _chained("and", [operation(_COMPARISONS[type(op)], *sides) for op, sides in pairs])
            case ast.Call(ast.Name(stand_in), arguments, []) if self.atoms[stand_in].op == "name":
                return self._call(str(self.atoms[stand_in].label), arguments, depth)
            case ast.Call():
                raise InputError("A bracket follows something that is no function. Write the product with *.")
        raise InputError("It is not one expression. Write decimals with a point, and commas only between arguments.")

    def _call(self, function: str, arguments: list[ast.expr], depth: int) -> Node:
        """The node of a call. Each draw gets a number of its own, so that two mentions of `normal()` differ."""
        if function not in CALLS:
            raise InputError(f"{unknown('function', function, CALLS)} For a product, write *.")
        if function in ("min", "max") and len(arguments) > 2:
            return _chained(function, [self.node(argument, depth + 1) for argument in arguments])
        if len(arguments) != (wanted := CALLS[function]):
            raise InputError(f"{function} takes {wanted} argument{'s' * (wanted != 1)}, and is given {len(arguments)}.")
        if function == "count":
            species = self.atoms[arguments[0].id] if isinstance(arguments[0], ast.Name) else None
            if species is None or species.op == "number":
                raise InputError("count takes the name of a species, as in count(prey).")
            return Node("count", label=species.label)
        args = [self.node(argument, depth + 1) for argument in arguments]
        return called(function, args, next(self.draws) if function in DRAWS else None)


def called(function: str, args: list[Node], label: float | None = None) -> Node:
    if function in GRADIENTS and args[0].op != "name":
        raise InputError(f"{function} takes the name of a field or a crowd, as in {function}(food).")
    return operation(function, *args, label=label)


def _chained(op: str, args: list[Node]) -> Node:
    """An operation of two arguments, applied to several from the left."""
    return functools.reduce(functools.partial(operation, op), args)
