"""The command line. Nothing heavy is imported until a command needs it."""

from .commands import main

__all__ = ["main"]
