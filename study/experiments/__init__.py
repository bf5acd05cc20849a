"""The `experiment` command: a study, which runs every combination of some settings with several seeds.

`study_file` reads the study, and `planning` expands it into checked combinations. `sweep` gives each missing run, as
one of `tasks`, to `local_runner` or `cluster_runner`. `journal` stores each outcome under its `run_identity`, so that
a study can resume, and `summary` writes the tables.
"""
