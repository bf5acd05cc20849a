"""Sums of which the coordinator sees no term."""
