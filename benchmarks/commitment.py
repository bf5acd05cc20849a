"""Benchmarks of unit commitment, against HiGHS."""

import os
import statistics
import sys
import time
from collections import Counter
from collections.abc import Iterator
from math import inf
from pathlib import Path

from harness import ROOT, Row, at_most, duration
from microdispatch.casefile.importers import import_case
from microdispatch.study import build_case, load_case, solve, solve_central
from misbehaving import news_delays
from sites import DATA, needs_shared, timed

sys.path.append(str(ROOT / "tests" / "helpers"))
import islands as island_cases
import kazarlis as kazarlis_case
import on_off_families
from commitment_check import check
from dispatching import write_case

HIGHS_SECONDS, HIGHS_SECONDS_FOR_A_SITE = 600, 10
# The search was tuned on seeds below 40.
FAMILY_SEEDS = range(100, 100 + int(os.environ.get("MICRODISPATCH_SEEDS", 30)))


def islands(scratch: Path) -> Iterator[Row]:
    """Compare the cost, the reported gap and the CPU time with those of HiGHS on 50 random islands."""
    excesses, times, highs, unsound = [], [], Counter(), 0
    for seed in range(50):
        tables = island_cases.island(seed)
        optimum, began = timed(highs, "all", island_cases.optimum, **tables), time.process_time()
        result = solve(build_case(**tables), inline=True)
        times.append(time.process_time() - began)
        check(tables["agents"], result, 1.0, lost_load_price=tables["lost_load_price"])
        excesses.append(result.net_cost / optimum - 1)
        unsound += result.gap < result.net_cost - optimum * (1 + 1e-5)
    median, worst = statistics.median(excesses), max(excesses)
    ours = f"median {median:.2%} dearer, at worst {worst:.2%}; {unsound} gaps too small"
    yield Row("50 islands", ours, "HiGHS", "", "0.2%, 3%, none", median <= 0.002 and worst <= 0.03 and not unsound)
    ours, ratio = f"mean {duration(statistics.mean(times))}, at worst {duration(max(times))}", sum(times) / highs["all"]
    yield Row("their CPU time", ours, duration(highs["all"] / 50), f"{ratio:.1f}×", "≤ 2×", ratio <= 2)


def _excess(tables: dict, optimum: float, *, is_masked: bool) -> tuple[float, bool]:
    """Return by how much money our schedule is dearer, or infinity if there is none, and whether `gap` covers that."""
    if is_masked:
        # A masked run needs three LCs.
        tables = tables | {"agents": {"idle": {"kind": "solar", "forecast": 0}} | tables["agents"]}
    result = solve(build_case(**tables, admm={"masked": is_masked}), inline=True)
    if result.status not in ("optimal", "feasible"):
        return inf, True
    if not is_masked:
        check(tables["agents"], result, result.horizon.slot_hours, lost_load_price=tables.get("lost_load_price"))
    return result.net_cost - optimum, result.net_cost - optimum <= result.gap + 1e-4 * abs(optimum) + 1e-6


def small_sites(scratch: Path) -> Iterator[Row]:
    """Compare the cost on each seeded family with the best that HiGHS finds, in the clear and masked."""
    for family in on_off_families.ISLANDS + on_off_families.HOMES:
        optima = {}
        for seed in FAMILY_SEEDS:
            central = solve_central(build_case(**family(seed), admm={"time_limit": HIGHS_SECONDS_FOR_A_SITE}))
            if central.status in ("optimal", "feasible"):
                optima[seed] = central.net_cost
        most_median, most = (0.002, 0.03) if family in on_off_families.ISLANDS else (0.01, 0.06)
        for is_masked in (False, True):
            found = {seed: _excess(family(seed), optimum, is_masked=is_masked) for seed, optimum in optima.items()}
            # An optimum of zero counts as a thousandth.
            shares = {seed: money / max(abs(optima[seed]), 1e-3) for seed, (money, _) in found.items()}
            median, worst = statistics.median(shares.values()), max(shares, key=shares.__getitem__)
            missed, unsound = list(shares.values()).count(inf), sum(not is_covered for _, is_covered in found.values())
            ours = (
                f"median {median:z.2%} dearer, at worst {shares[worst]:z.2%} ({found[worst][0]:z.3f}, seed {worst}); "
                f"{sum(share > most for share in shares.values())} above {most:.0%}, {missed} not found, "
                f"{unsound} gaps too small"
            )
            is_met = not (missed or unsound) and (is_masked or (median <= most_median and shares[worst] <= most))
            work = f"{len(optima)} × {family.__name__}{', masked' if is_masked else ''}"
            yield Row(work, ours, "HiGHS", "", "all found" if is_masked else f"{most_median:.1%}, {most:.0%}", is_met)


def home_replans(scratch: Path) -> Iterator[Row]:
    """Time live plans of a home with a car, over 96 slots, on real processes."""
    tables = on_off_families.home_with_car(2)
    case = write_case(scratch / "home", tables["agents"], tables["fixed_load"], slot_minutes=15)
    delays = news_delays(case, scratch / "state", [])
    ours = f"{duration(statistics.median(delays))}, at worst {duration(max(delays))}"
    yield Row("a live replan of a 96-slot home with on/off", ours, target="≤ 3 s", met=max(delays) <= 3)


@needs_shared
def kazarlis(scratch: Path) -> Iterator[Row]:
    """Solve Kazarlis' ten-unit case against HiGHS and the published cost, and time ten copies of it."""
    seconds, case = Counter(), build_case(**kazarlis_case.tables(DATA))
    result, central = timed(seconds, "ours", solve, case, inline=True), timed(seconds, "highs", solve_central, case)
    ours, theirs = (
        f"{each.net_cost:,.0f}, {duration(seconds[key])}" for each, key in ((result, "ours"), (central, "highs"))
    )
    excess = result.net_cost / 563_938 - 1
    yield Row("Kazarlis' ten units, against HiGHS", ours, theirs, f"{excess:.2%} dearer", "≤ 0.3%", excess <= 0.003)
    tenfold = timed(seconds, "tenfold", solve, build_case(**kazarlis_case.tables(DATA, 10)), inline=True)
    yield at_most(
        f"a hundred such units ({tenfold.net_cost:,.0f}) against ten", seconds["tenfold"], seconds["ours"], 15, duration
    )


@needs_shared
def rts_commitment(scratch: Path) -> Iterator[Row]:
    """Solve pglib-uc's RTS case with commitment, against HiGHS."""
    import_case(DATA / "pglib-uc" / "rts_gmlc_2020-07-06.json", scratch / "case", commitment=True)
    seconds, case = Counter(), load_case(scratch / "case")
    result = timed(seconds, "ours", solve, case, inline=True, workers=1)
    central = timed(seconds, "highs", solve_central, case.changed({"grid.admm.time_limit": HIGHS_SECONDS}))
    if central.net_cost is None:
        ours = f"{result.net_cost:,.0f} ± {result.gap:,.0f}, {duration(seconds['ours'])}"
        yield Row("pglib-uc rts with commitment", ours, f"HiGHS found no schedule in {HIGHS_SECONDS} s")
        return
    ours, theirs = (
        f"{each.net_cost:,.0f} ± {each.gap:,.0f}, {duration(seconds[key])}"
        for each, key in ((result, "ours"), (central, "highs"))
    )
    excess = result.net_cost / central.net_cost - 1
    yield Row(
        "pglib-uc rts with commitment, against HiGHS", ours, theirs, f"{excess:.2%} dearer", "≤ 1%", excess <= 0.01
    )
