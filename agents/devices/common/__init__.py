"""Pieces that the kinds of device are built from."""
