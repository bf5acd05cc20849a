"""The stored results of runs and replays."""
