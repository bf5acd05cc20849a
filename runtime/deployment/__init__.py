"""A case as a compose project, with a container for each party."""
