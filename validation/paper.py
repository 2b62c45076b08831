"""Reproduce Ruckdeschel, Spangl and Pupashenko (arXiv:1204.3358) with sm_robust."""

import common  # isort: skip
import argparse
from pathlib import Path

from paper_study import claims, stylised, tables
from paper_study.models import SIM_A, SIM_B
from tqdm import tqdm

# With fewer runs the 99% quantiles rest on one or two series.
LEAST_RUNS = 300


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--runs",
        type=int,
        default=tables.PAPER_RUNS,
        help=f"series per table cell, at least {LEAST_RUNS} (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    parser.add_argument(
        "--figures", type=Path, metavar="DIR", help="write the pictures there"
    )
    args = parser.parse_args()
    if args.runs < LEAST_RUNS:
        parser.error(f"--runs must be at least {LEAST_RUNS}")
    if args.seed < 0:
        parser.error("--seed cannot be negative")
    return args


def main():
    args = arguments()
    if args.figures:
        # Fail now, not after the study, if matplotlib or the directory is missing.
        from paper_study import figures

        args.figures.mkdir(parents=True, exist_ok=True)

    total = sum(tables.size(model, args.runs) for model in (SIM_A, SIM_B))
    with tqdm(total=total, unit=" series", smoothing=0, mininterval=1) as bar:
        a, b = (tables.run(m, args.runs, args.seed, bar) for m in (SIM_A, SIM_B))

    targets = common.Targets()
    for study in (a, b):
        tables.show(study)
        claims.check(study, targets)
    print("\n## Where the printed figures need another reading\n")
    claims.other_readings(a, b, targets)
    paths = {}
    for study in stylised.STUDIES:
        print(f"\n## {study.__doc__}\n")
        paths[study.__name__] = study(targets, args.runs // 20, args.seed)

    if args.figures:
        figures.write(args.figures, [a, b], paths)
    print(f"\n{len(targets.missed)} missed", *targets.missed, sep="\n")
    raise SystemExit(1 if targets.missed else 0)


if __name__ == "__main__":
    main()
