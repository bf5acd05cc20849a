"""Deployment of a case as a Docker Compose project, with a container for each party."""
