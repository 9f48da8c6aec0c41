"""Removing the statements of a scalar program that nothing needs.

A block has statements, and `yields` some values. The `results` of a `Branch` are the yields of the arm that ran. The
`carried` values of a `Loop` begin as `initial`, and become the yields of its `body` while its `test` yields true.
"""

from .program import Block, Branch, Loop, Statement, Store, Value, blocks_of, walk


def _has_effect(statement: Statement) -> bool:
    return isinstance(statement, Store) or (isinstance(statement, Value) and statement.op == "prefetch")


def prune(top: Block) -> None:
    """Remove all that neither a store, a prefetch nor a yield of the block depends on. The block is changed."""
    # An operation needs its arguments. A result of a branch or a loop needs the condition, and each of its sources.
    needs: dict[Value, list[Value]] = {}
    pending = list(top.yields)
    # `walk` gives the statements within branches and loops too.
    for statement in walk(top.statements):
        if isinstance(statement, Branch | Loop):
            if isinstance(statement, Branch):
                condition, variables = statement.condition, statement.results
                sources = [arm.yields for arm in statement.arms]
            else:
                condition, variables = statement.test.yields[0], statement.carried
                sources = [statement.initial, statement.body.yields]
            needs |= {variable: [condition, *own] for variable, *own in zip(variables, *sources, strict=True)}
            if any(map(_has_effect, walk([statement]))):
                pending.append(condition)
        elif isinstance(statement, Store):
            pending += statement[1:]  # Its place, its value and its two conditions.
        elif _has_effect(statement):
            pending.append(statement)
    # Follow the needs back from the values that are wanted for their own sake.
    live: set[Value] = set()
    while pending:
        if (value := pending.pop()) not in live:
            live.add(value)
            pending += needs.get(value, value.args)
    _keep(top, live)


def _keep(block: Block, live: set[Value]) -> None:
    """Leave in a block only its stores, its `live` values, and the branches and loops that lead to either."""

    def is_kept(statement: Statement) -> bool:
        if isinstance(statement, Value | Store):
            return isinstance(statement, Store) or statement in live
        if isinstance(statement, Branch):
            lists = [statement.results, *(arm.yields for arm in statement.arms)]
        else:
            lists = [statement.carried, statement.initial, statement.body.yields]
        # The lists run in parallel, so a variable that is not live loses its entry in each.
        used = [variable in live for variable in lists[0]]
        for values in lists:
            values[:] = [value for value, is_used in zip(values, used, strict=True) if is_used]
        for inner in blocks_of(statement):
            _keep(inner, live)
        return any(used) or any(map(_has_effect, walk([statement])))

    block.statements = [statement for statement in block.statements if is_kept(statement)]
