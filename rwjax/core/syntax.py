"""What a function's source says, in a form that is the same under every Python.

Bytecode changes with each version of Python, and the syntax tree of the source does not. The tree has no comments and
no layout. Docstrings and the annotations of arguments are dropped from it, and local variables are numbered.

A file may have been edited since it was imported. So its source is believed only if it compiles to the very code that
the function runs.
"""

import ast
import copy
import dis
import functools
import linecache
import re
import types
import warnings
from collections.abc import Iterator

from .mentions import mentions, nested_code

Definition = ast.FunctionDef | ast.Lambda

# With these, code can read a local variable by a name that is given as text, as in `table.query("x > @least")`.
_READ_LOCALS = {"locals", "vars", "dir", "eval", "exec", "query", "evaluate", "f_locals"}
# Fields of nodes that change nothing. `kind` marks a string that was written as u"...".
_NO_EFFECT = ("kind", "type_comment")
# Within a class, Python puts the class's name before such a name, so the tree does not say what it means.
_PRIVATE_NAME = re.compile(r"_[^\W_]\w*?__\w+(?<!__)")


def syntax_of(function: types.FunctionType) -> str | None:
    """A text that two functions share only if their code does the same, or None if the source is not to be had.

    It says nothing of the values of the function's defaults, or of the variables that it takes from outside.
    """
    code = function.__code__
    linecache.checkcache(code.co_filename)
    source = "".join(linecache.getlines(code.co_filename, function.__globals__))
    try:
        # The source is tried as a file, and then as the cell of a notebook.
        definition = _definitions(source).get(code) or _definitions(source, one_by_one=True).get(code)
        if definition is None or _has_private_names(code):
            return None
        tree = _without_remarks(definition)
        _number_locals(tree, outside={*mentions(code).variables, *code.co_freevars})
        return _text(tree)
    except (SyntaxError, ValueError, RecursionError):
        return None


@functools.lru_cache(maxsize=16)
def _definitions(source: str, one_by_one: bool = False) -> dict[types.CodeType, Definition]:
    """The definition of each function in a source, by the code that it compiles to.

    A file is compiled as a whole. A notebook compiles the statements of a cell one by one, which gives other bytecode.
    """
    with warnings.catch_warnings(action="ignore"):  # Python gave them when it first compiled the source.
        module = ast.parse(source)
        units = [ast.Module([statement], []) for statement in module.body] if one_by_one else [module]
        compiled = [compile(unit, "", "exec", dont_inherit=True) for unit in units]
    by_place = {
        (node.lineno, node.end_lineno, node.col_offset, node.end_col_offset): node
        for node in ast.walk(module)
        if isinstance(node, Definition)
    }
    return {code: by_place[place] for unit in compiled for place, code in _code_in(unit) if place in by_place}


def _code_in(outer: types.CodeType) -> Iterator[tuple[tuple[int | None, ...], types.CodeType]]:
    """All the code that is nested in some code, each with the lines and columns of its definition."""
    for instruction in dis.get_instructions(outer):
        code = instruction.argval
        # A generic function has a scope for its type parameters, with a name in angle brackets and the same place.
        if isinstance(code, types.CodeType) and not code.co_name.startswith("<generic"):
            yield tuple(instruction.positions or ()), code
    for code in nested_code(outer):
        yield from _code_in(code)


def _has_private_names(code: types.CodeType) -> bool:
    names = (*code.co_names, *code.co_varnames, *code.co_freevars)
    return any(map(_PRIVATE_NAME.fullmatch, names)) or any(map(_has_private_names, nested_code(code)))


def _without_remarks(definition: Definition) -> Definition:
    """A copy with only what decides the function's results."""
    tree = copy.deepcopy(definition)
    # Defaults and decorators were worked out when the function was defined, so only their results matter.
    tree.args.defaults, tree.args.kw_defaults = [], []
    if isinstance(tree, ast.FunctionDef):
        tree.name, tree.decorator_list = "", []
    for node in ast.walk(tree):
        if isinstance(node, ast.arg):
            node.annotation = None
        elif isinstance(node, ast.FunctionDef):
            node.returns = None
            if ast.get_docstring(node) is not None:
                del node.body[0]
        elif isinstance(node, ast.JoinedStr):
            # Some versions of Python leave empty strings among the pieces of an f-string.
            node.values = [piece for piece in node.values if not (isinstance(piece, ast.Constant) and not piece.value)]
    return tree


def _number_locals(tree: Definition, outside: set[str]) -> None:
    """Rename the variables that the function assigns as 0, 1, 2, ..., unless a name may matter.

    The names of arguments matter, since parameters are passed by name. So do the names in `outside`, which the
    function takes from outside itself, and those in the body of a class, which become its attributes.
    """
    nodes = list(ast.walk(tree))
    variables = [node for node in nodes if isinstance(node, ast.Name)]
    used = {node.id for node in variables} | {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    if used & _READ_LOCALS or any(isinstance(node, ast.ClassDef) for node in nodes):
        return
    kept = outside.union(*map(_words_in, nodes))
    numbers: dict[str, str] = {}
    for node in variables:
        if isinstance(node.ctx, ast.Store) and node.id not in kept:
            numbers.setdefault(node.id, str(len(numbers)))
    for node in variables:
        node.id = numbers.get(node.id, node.id)


def _words_in(node: ast.AST) -> list[str]:
    """The words by which a node could mean a variable, other than as a plain name.

    Those are the names in an argument, a `def`, an `import`, a `global` and the like, and all the words of a string.
    """
    if isinstance(node, ast.Name | ast.Attribute | ast.keyword):
        return []
    fields = [value if isinstance(value, list) else [value] for _, value in ast.iter_fields(node)]
    return [word for field in fields for item in field if isinstance(item, str) for word in re.findall(r"\w+", item)]


def _text(node: object) -> str:
    """As `ast.dump`, but without empty fields, since each version of Python adds some."""
    if isinstance(node, list):
        return f"[{', '.join(map(_text, node))}]"
    if not isinstance(node, ast.AST):
        return ascii(node)
    fields = [(name, value) for name, value in ast.iter_fields(node) if name not in _NO_EFFECT]
    filled = [f"{name}={_text(value)}" for name, value in sorted(fields) if value is not None and value != []]
    return f"{type(node).__name__}({', '.join(filled)})"
