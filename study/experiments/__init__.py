"""Sweeps of many runs, and the parts of a schedule's test on unseen wind."""
