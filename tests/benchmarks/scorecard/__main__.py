"""The scorecard: how right, how honest and how quick fits are, on random data sets and on real ones.

    python -m tests.benchmarks.scorecard FOLDER [--rounds 12] [--beside OTHER_CLONE]
    python -m tests.benchmarks.scorecard FOLDER --without MECHANISM --sections battery --kinds uneven
    python -m tests.benchmarks.scorecard FOLDER --options '{"noise_scale": "constant"}' --sections tables

A round is one data set for each place in the battery's mix, and the other sections grow with it. The default of two
rounds takes a few minutes. With `--beside`, `--without` or `--options`, two versions run on the same data sets.
"""

import argparse
import json
from pathlib import Path

from tests.benchmarks.scorecard import mechanisms, summary
from tests.benchmarks.scorecard.running import ROOT, Version, results_of
from tests.benchmarks.scorecard.sections import SECTIONS


def _arguments():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path, help="the real data, which docs/validation.md lists")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--first", type=int, default=0, help="the first round; another gives fresh data sets")
    parser.add_argument("--sections", nargs="+", choices=SECTIONS, default=list(SECTIONS))
    parser.add_argument("--kinds", nargs="+", help="only these kinds of data")
    parser.add_argument("--full", action="store_true", help="default chains, in place of one short chain")
    parser.add_argument("--clone", type=Path, default=ROOT, help="score that clone, and not this one")
    parser.add_argument("--beside", type=Path, help="give the changes from that clone")
    parser.add_argument("--without", nargs="+", default=[], choices=mechanisms.MECHANISMS)
    parser.add_argument("--options", default="{}", help="options for fit, as JSON")
    parser.add_argument("--keep", type=Path, help="a folder for the results, which later runs go on from")
    return parser.parse_args()


def main():
    arguments = _arguments()
    plain = Version(arguments.clone.resolve().name, arguments.clone)
    options = [f"{name}={value}" for name, value in json.loads(arguments.options).items()]
    name = "-".join([plain.name, *arguments.without, *options])
    version = Version(name, arguments.clone, tuple(arguments.without), arguments.options)
    baseline = Version(arguments.beside.resolve().name, arguments.beside) if arguments.beside else plain

    results = results_of(version, arguments)
    others = results_of(baseline, arguments) if baseline != version else {}
    for section, table in results.items():
        print(f"\n## {section}: {version.name}\n\n{summary.means(table)}")
        if others:
            print(f"\nChanges from {baseline.name}\n\n{summary.changes(table, others[section])}")
        if SECTIONS[section].worst_by != "seconds":
            print(f"\nThe worst\n\n{summary.worst(table, SECTIONS[section].worst_by)}")


if __name__ == "__main__":
    main()
