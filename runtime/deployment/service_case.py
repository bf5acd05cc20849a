"""Checking a case as its parties will read it under `operate`, which accepts more than one plan does."""

import time
from datetime import UTC, datetime
from pathlib import Path

from msgspec.structs import replace

from ...agents.agent_file import AgentFile
from ...casefile.grid import GridFile
from ...casefile.series.source import InputSource
from ...live.series.provider import LiveProvider
from ..case import Case, find_grid_file, open_case


def load_for_service(case: str | Path) -> Case:
    opened = open_case(find_grid_file(case).absolute())
    grid = GridFile(opened.grid_file.read(), opened.grid_file.path)
    origin = replace(grid.horizon, start=grid.horizon.start or f"{datetime.now(UTC):%Y-%m-%dT00:00+00:00}")
    step = origin.place(time.time())[0]

    def source(path: Path) -> InputSource:
        return InputSource(
            path, origin.shifted(step), provider=LiveProvider(origin, step, {}, simulated=False), step=step
        )

    grid.load(source(grid.path))
    for file in opened.agent_files:
        AgentFile(file).build(source(file.path))
    return opened
