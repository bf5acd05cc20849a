"""Turns, the dual update, stopping, membership and checkpoints."""
