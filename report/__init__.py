"""Figures and self-contained HTML pages about runs, replays and experiments."""
