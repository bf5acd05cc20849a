"""Replays of the solar home bench and of Rye."""

import os
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

from harness import MICRODISPATCH, ROOT, Row, at_most, duration, megabytes
from microdispatch.study import replay
from sites import DATA, needs_shared, timed

sys.path.append(str(ROOT / "tests" / "helpers"))
import real_sites
from dispatching import battery, solar, tie, write_case

MEANS = {"mean_of_days": 30}


@needs_shared
def home_replay(scratch: Path) -> Iterator[Row]:
    """Replay the solar home for 30 days, against a loop over HiGHS and the published optimum."""

    def row(forecast: str, bill: float, reference: str, limit: float) -> Row:
        return Row(
            f"the solar home, {forecast}", f"{bill / 30:.4f} €/day", reference, "", f"≤ {limit}", bill / 30 <= limit
        )

    seconds = Counter()
    warm = timed(seconds, "ours", real_sites.replay_home, DATA, 30, MEANS)
    reference = timed(seconds, "highs", real_sites.home_by_highs, DATA, 30)
    yield row("30-day means", warm.net_cost, f"{reference / 30:.4f} by a loop over HiGHS", 0.515)
    yield at_most("its 1,440 steps, CPU time against that loop", seconds["ours"], seconds["highs"], 2.5, duration)
    cold = real_sites.replay_home(DATA, 30, MEANS, cold=True)
    yield at_most("its iterations, warm against cold", warm.iterations, cold.iterations, 0.5, "{:,}".format)
    known = real_sites.replay_home(DATA, 30, None, baselines=True)
    # The published optimum ends with 4 kWh. Foresight that ends as the replay does tells what the difference is worth.
    allowance = 30 * 0.353734 - known.baselines["perfect_foresight"]
    work = f"perfect forecasts, with {allowance:.2f} € for the charge at the end"
    yield row(work, known.net_cost + allowance, "0.3537, published", 0.3538)


@needs_shared
def rye_replay(scratch: Path) -> Iterator[Row]:
    """Replay Rye's January, against the cost that HiGHS reaches."""
    case = real_sites.rye(DATA, "2021-01-01T00:00", 48, ahead=MEANS)
    found = replay(case, until="2021-02-01T00:00", inline=True)
    ours = f"{found.net_cost:,.0f} NOK, {duration(found.seconds)}"
    yield Row("Rye's January, 30-day means", ours, "8,933 by HiGHS", "", "≤ 9,100", found.net_cost <= 9100)


def long_replay(scratch: Path) -> Iterator[Row]:
    """Check that a replay's time grows linearly with its span, and that its memory hardly grows."""
    agents = {
        "pv": solar({"daily": {"00:00": 0, "09:00": 3, "16:00": 0}}),
        "battery": battery(final_energy=0),
        "tie": tie({"daily": {"00:00": 0.1, "06:00": 0.2}}),
    }
    start = datetime(2026, 1, 1)
    case, taken, memory = write_case(scratch / "case", agents, [1.5] * 24, start=start.isoformat()), [], []
    for days in (300, 30):
        until = (start + timedelta(days)).isoformat()
        command = [*MICRODISPATCH, "replay", case, "--until", until, "--inline", "--no-baselines"]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        assert status == 0
        taken.append(usage.ru_utime + usage.ru_stime)
        memory.append(1024 * usage.ru_maxrss)
    yield at_most("CPU time of a replay, 300 days against 30", *taken, 11, duration)
    yield at_most("its peak memory", *memory, 1.2, megabytes)
