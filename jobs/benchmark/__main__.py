"""Run the benchmarks in turn, and then rewrite the tables. Run: python -m jobs.benchmark [NAME ...]

MODELS names a folder with BiGG's e_coli_core, iLJ478, iJO1366, Recon1 and Recon3 as .mat files, and CORE_DOMAIN an hour
of JAO's data. It needs 45 GB of free space in the temporary folder. A benchmark that fails stops no other.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from jobs.measure import timed

NAMES = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py") if "run_cases(" in path.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}; all by default")
    parser.add_argument("--further", action="store_true", help="also the cases that only the raw results show")
    arguments = parser.parse_args()
    if set(arguments.names) - set(NAMES):
        parser.error(f"the benchmarks are {', '.join(NAMES)}")

    options = [] if arguments.further else ["--docs"]
    failed = []
    for name, *given in [*([name, *options] for name in arguments.names or NAMES), ["report"]]:
        print(f"== {name}", flush=True)
        run, seconds = timed(subprocess.run, [sys.executable, "-m", f"jobs.benchmark.{name}", *given])
        print(f"== {name} took {seconds / 60:.1f} minutes", flush=True)
        if run.returncode:
            failed.append(name)
    if failed:
        sys.exit(f"these failed, so some of their figures are older ones: {', '.join(failed)}")


if __name__ == "__main__":
    main()
