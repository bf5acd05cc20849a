"""Prints every benchmark beside its baseline, as a Markdown table. Name some to run only those. Linux only."""

import os
import platform
import sys
import tempfile
import warnings
from pathlib import Path

import bad_networks
import commitment
import endpoints
import large_cases
import masking
import misbehaving
import operating
import paper_case
import prox
import rolling
import scale
import sites

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        paper_case.whole_command,
        paper_case.turn_and_memory,
        prox.direct_steps,
        large_cases.pglib,
        sites.families,
        sites.rye,
        sites.solar_home_windows,
        sites.family_seeds,
        rolling.home_replay,
        rolling.rye_replay,
        rolling.long_replay,
        operating.setpoint_delay,
        operating.soak,
        operating.simulated_year,
        misbehaving.news_delay,
        misbehaving.inverter_modes,
        misbehaving.mishap_year,
        misbehaving.mishap_schedules,
        endpoints.flooded_turns,
        commitment.small_sites,
        commitment.islands,
        commitment.home_replans,
        commitment.kazarlis,
        commitment.rts_commitment,
        scale.hundred_processes,
        scale.tenfold,
        bad_networks.lossy_sockets,
        bad_networks.fault_schedules,
        bad_networks.loss_experiment,
        masking.masked_fault_schedules,
        masking.masked_against_clear,
        masking.masked_pglib,
    )
}


def main() -> None:
    """Run the benchmarks that the arguments name, or all of them, and print the table."""
    # The baselines' answers are checked against ours, so ECOS's warnings need not break up the table.
    warnings.filterwarnings("ignore", "Solution may be inaccurate")
    chosen = sys.argv[1:] or list(BENCHMARKS)
    if unknown := set(chosen) - set(BENCHMARKS):
        sys.exit(f"no benchmark {', '.join(unknown)}; choose from {', '.join(BENCHMARKS)}")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| work | ours | baseline | ratio | target | met |\n| --- | --- | --- | --- | --- | --- |")
    for name in chosen:
        with tempfile.TemporaryDirectory() as scratch:
            for row in BENCHMARKS[name](Path(scratch)):
                met = "" if row.met is None else "yes" if row.met else "**no**"
                print(f"| {row.work} | {row.ours} | {row.baseline} | {row.figure} | {row.target} | {met} |", flush=True)


if __name__ == "__main__":
    main()
