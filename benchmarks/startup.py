"""`sfilter fit` as a whole process, against importing numpy, scipy.stats and numba.

python -m benchmarks.startup SPEC.toml DATA.csv
"""

import argparse
import statistics
import subprocess
import sys
import time


def seconds(arguments: list[str]) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("spec")
    parser.add_argument("data")
    parser.add_argument("--repeats", type=int, default=9)
    options = parser.parse_args()
    commands = {
        "imports": ["-c", "import numpy, scipy.stats, numba"],
        "sfilter fit": ["-m", "sfilter", "fit", options.spec, options.data],
        "sfilter --help": ["-m", "sfilter", "--help"],
    }
    # Taking turns shares out any change in load. The first round only warms the caches.
    rounds = [[seconds(each) for each in commands.values()] for _ in range(options.repeats + 1)]
    medians = [statistics.median(column) for column in zip(*rounds[1:], strict=True)]
    for name, median in zip(commands, medians, strict=True):
        print(f"{name:16}{median:6.2f} s{median / medians[0]:6.2f}x")


if __name__ == "__main__":
    main()
