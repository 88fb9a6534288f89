"""The wall-clock time of one suite with one worker and with two. Run it on an idle machine."""

import argparse
import json
import subprocess
import sys
import time

import pandas as pd

SUITE = ["hidden_gain", "cosine", "psa_personalised", "--trials", "700", "--json"]


def timed(seeds, jobs):
    """The seconds of the whole command, the CPU seconds of a run, and all other results."""
    options = [*SUITE, "--seeds", str(seeds), "--jobs", str(jobs)]
    start = time.perf_counter()
    output = subprocess.check_output([sys.executable, "-m", "pyro_causal", "bench", *options])
    seconds, table = time.perf_counter() - start, pd.DataFrame(json.loads(output)["table"])
    is_time = table["measure"] == "cpu_seconds"
    return seconds, table.loc[is_time, "mean"].mean(), table[~is_time]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    seeds = parser.parse_args().seeds
    (alone, run_alone, first), (shared, run_shared, second) = timed(seeds, 1), timed(seeds, 2)
    print(f"One worker: {alone:.0f} s. Two: {shared:.0f} s. Ratio: {alone / shared:.2f}")
    # Cores that share hardware slow each other, whatever the program.
    print(f"A run's CPU time: {run_alone:.1f} s with one, {run_shared:.1f} s with two.")
    print(f"The results are {'the same' if first.equals(second) else 'different'}.")


if __name__ == "__main__":
    main()
