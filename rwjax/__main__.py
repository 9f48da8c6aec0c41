"""`python -m rwjax` is the `rwjax` command."""

from .cli import main

if __name__ == "__main__":
    main(prog_name="rwjax")
