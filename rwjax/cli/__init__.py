"""The command `rwjax`. Nothing heavy is imported until a command needs it.

Read `commands.py` for the commands. Then `scenario.py` reads a TOML file, whose tables are declared in `sections.py`,
`start.py` and `kinds` from the parts in `schema.py`. Each command has a file of its own, such as `running.py` or
`fitting.py`, and writes into the folder of `folder.py`.
"""

from .commands import main

__all__ = ["main"]
