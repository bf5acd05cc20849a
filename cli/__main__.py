"""Run the command line, as `python -m microdispatch.cli`."""

from . import main

main()
