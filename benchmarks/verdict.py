"""How well the verdict tells good images from wrong ones: python benchmarks/verdict.py

It inverts small random scans, good and spoiled, prints the table of docs/results.md, and exits with
1 if a grossly wrong image passes or over one good scan in twenty is flagged. The thresholds were
chosen on seeds below 4000. Cases that are already in --out are reused.
"""

import argparse
import json
import sys
import time
from itertools import cycle, groupby, islice
from pathlib import Path

from reporting import print_header, print_row, span
from spoiled_scans import KINDS, scan

from napari_microwave import InputError, Result, reconstruct, score

GROSSLY_WRONG = 0.6  # blurred error; an empty image has 1


def judged(kind, seed, fault):
    began, row = time.process_time(), {"kind": kind, "seed": seed, "fault": fault}
    data, settings, truth = scan(kind, seed, fault)
    try:
        result = Result.collect(reconstruct(data, settings), settings)
    except InputError as error:
        return row | {"error": None, "explained": False, "warnings": [str(error)]}
    return row | {
        "error": score(result.final, truth)["blurred_error"],
        "explained": result.explained,
        "warnings": result.warnings,
        **result.final.verdict.evidence,
        "cpu_seconds": time.process_time() - began,
    }


def cases(kinds, first_seed, count):
    for kind in kinds:
        faults = KINDS[kind][1]
        for planned in ([None] * count, islice(cycle(faults), max(count, len(faults)))):
            yield from ((kind, seed, fault) for seed, fault in enumerate(planned, first_seed))


def group(row):
    if row["fault"] is None:
        return "good"
    if row["error"] is None:
        return "spoiled, and refused"
    return "spoiled, grossly wrong" if row["error"] >= GROSSLY_WRONG else "spoiled, less wrong"


def report(rows):
    print_header("kind", "scans", "count", "not explained", "blurred error", "unexplained share")

    def key(row):
        return list(KINDS).index(row["kind"]), group(row)

    for (_, name), members in groupby(sorted(rows, key=key), key):
        own = list(members)
        spans = (span([row.get(figure) for row in own]) for figure in ("error", "unexplained"))
        print_row(own[0]["kind"], name, len(own), sum(not r["explained"] for r in own), *spans)
    good = [row for row in rows if row["fault"] is None]
    flagged = [row for row in good if not row["explained"]]
    passed = [row for row in rows if row["explained"] and row["error"] >= GROSSLY_WRONG]
    for row in (*flagged, *passed):
        print("Misjudged:", row)
    return not passed and 20 * len(flagged) <= len(good)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), help=f"of {', '.join(KINDS)}")
    parser.add_argument("--first-seed", type=int, default=4000)
    parser.add_argument("--count", type=int, default=14, help="good scans of a kind, and spoiled")
    parser.add_argument("--out", type=Path, default=Path("out/verdict.jsonl"))
    arguments = parser.parse_args()
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    arguments.out.touch()
    kept = map(json.loads, arguments.out.read_text().splitlines())
    rows = {(row["kind"], row["seed"], row["fault"]): row for row in kept}
    wanted = list(cases(arguments.kinds, arguments.first_seed, arguments.count))
    for case in wanted:
        if case not in rows:
            rows[case] = judged(*case)
            with arguments.out.open("a") as stream:
                print(json.dumps(rows[case]), file=stream)
    if not report([rows[case] for case in wanted]):
        sys.exit("Missed a bar.")


if __name__ == "__main__":
    main()
