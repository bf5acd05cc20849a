"""Where the parties run: processes, the virtual clock, containers."""
