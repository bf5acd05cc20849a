"""Run the command line, as `python -m microdispatch`."""

from .cli import main

main()
