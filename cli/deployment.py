"""The command that writes a compose project."""
