"""The names that a user's file gave its columns, for the axes of a figure."""

import re

from ..io.names import BRACKETS, pattern_of, unit_in
from ..io.units import LENGTHS, TIMES

# Such a heading names a replicate, or says no more than the usual label does.
_NO_NAMES = ("", "well", "rep", "replicate", "repeat", "sample", "plot", "run", "value", "mean")


def headings_of(table: object) -> dict[str, str]:
    """The name of the time, of x and of the values, without units. One that may mislead is left out."""
    columns, found = getattr(table, "attrs", {}).get("reading", {}).get("columns", {}), {}
    for role, sizes in (("time", TIMES), ("x", LENGTHS), ("value", {})):
        # The reader's account of this role, which quotes the file's headings, as in "column 'Time (h)'".
        said = columns.get(role, "")
        names = [BRACKETS.sub("", name).strip() for name in re.findall(r"(?:column|row) '([^']*)'", said)]
        # Headings such as "Count 1" and "Count 2" lose their numbers.
        if len(names) > 1 and role == "value" and len(set(map(pattern_of, names))) == 1:
            names = [re.sub(r"[\s_.-]*(\d+|(?<=[\s_])[A-Za-z]\d*)$", "", name) for name in names]
        if len(set(names)) != 1 or (role == "value" and not re.search(r"[^\W\d_]{2}", names[0])):
            continue
        # The numbers may have been converted from a unit that is part of the name, as in "Hours".
        if re.sub(r"[\W\d_]", "", names[0].lower()) not in _NO_NAMES and not (sizes and unit_in(names[0], sizes)):
            found[role] = names[0].replace("_", " ")
    return found
