"""Time everyday fits of every kind, beside earlier commits and abess.

    python benchmarks/everyday.py DATA --against d0cf1ff d382ec7 --abess

Each version runs in a process of its own, and they take turns case by case. Times include set-up.
"time" is the checkout's over the other's, and "loss" is how far the checkout's lies above the
other's, so lower is better in both. abess's loss is that of an exact refit on its support.
"""

import argparse
import contextlib
import fnmatch
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from common import header, row
from everyday_cases import CASES, EVERYDAY, THRESHOLDS

ROOT = Path(__file__).resolve().parents[1]
# Losses of one support differ by less than this share between float32 and float64.
SAME_LOSS = 1e-4


class Comparison(NamedTuple):
    """The checkout beside another version, on one case and seed."""

    label: str
    ratio: float
    #: None where the two may have chosen different sizes.
    excess: float | None


def unpack(commit, folder):
    """Put a commit's package under `folder`, and return the directory to import it from."""
    source, built = Path(folder) / "source", Path(folder) / "built"
    source.mkdir()
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
    if not (source / "setup.py").exists():
        return source
    install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", built]
    subprocess.run([*install, source], check=True)
    return built


def start_worker(package, method, options):
    settings = {"package": str(package), "method": method}
    settings |= {name: getattr(options, name) for name in ("data", "scale", "threads")}
    pools = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
    environment = os.environ | dict.fromkeys(pools, str(options.threads))
    return subprocess.Popen(
        [sys.executable, Path(__file__).with_name("everyday_worker.py"), json.dumps(settings)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=environment | {"PYTHONPATH": str(package)},
    )


def start_workers(stack, options):
    """The checkout's worker, and the others by name. They end when `stack` is closed."""

    def start(package, method):
        worker = stack.enter_context(start_worker(package, method, options))
        # Wait out its imports, which would otherwise disturb the first timings.
        ask(worker, "tiny", 0)
        return worker

    ours, others = start(ROOT, "unfused" if options.unfused else "torchscope"), {}
    for commit in options.against:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        others[commit] = start(unpack(commit, folder), "torchscope")
    if options.abess:
        others["abess"] = start(ROOT, "abess")
    return ours, others


def ask(worker, name, seed):
    """[seconds, loss], None if the case does not apply, or "failed"."""
    print(json.dumps([name, seed]), file=worker.stdin, flush=True)
    answer = worker.stdout.readline()
    if not answer:
        sys.exit(f"a worker ended during the case {name!r}")
    return json.loads(answer)


def compare(ours, others, runs):
    """Print a row for each (name, seed). Returns the comparisons by version, and the failures."""
    comparisons, failures = {version: [] for version in others}, []
    titles = [title for version in others for title in (f"{version} ms", "time", "loss")]
    header("case", "ms", "loss", *titles)
    for name, seed in runs:
        label = f"{name} (seed {seed})" if seed else name
        answer = ask(ours, name, seed)
        if answer == "failed":
            failures.append(label)
            row(label, "failed")
            continue
        seconds, loss = answer
        cells = [f"{1000 * seconds:.1f}", f"{loss:.5g}"]
        for version, worker in others.items():
            answer = ask(worker, name, seed)
            if answer in (None, "failed"):
                cells += [answer or "", "", ""]
                continue
            ratio, excess = seconds / answer[0], (loss - answer[1]) / max(abs(answer[1]), 1e-12)
            if version == "abess" and CASES[name].chooses_size:
                excess = None
            comparisons[version].append(Comparison(label, ratio, excess))
            shown = "" if excess is None else f"{excess:+.2%}"
            cells += [f"{1000 * answer[0]:.1f}", f"{ratio:.2f}", shown]
        row(label, *cells)
    return comparisons, failures


def summarise(version, comparisons):
    ratios = [each.ratio for each in comparisons]
    slowest = max(comparisons, key=lambda each: each.ratio)
    higher = [f"{c.label} {c.excess:+.1%}" for c in comparisons if (c.excess or 0) > 0.01]
    print(f"\nAgainst {version}, on {len(comparisons)} fits")
    print(f"- our time over theirs, geometric mean: {statistics.geometric_mean(ratios):.2f}")
    print(f"- slowest: {slowest.label}, {slowest.ratio:.2f}")
    print(f"- losses over 1% higher: {'; '.join(higher) or 'none'}")
    if version == "abess":
        behind = sum(c.ratio > 1 or (c.excess or 0) > SAME_LOSS for c in comparisons)
        print(f"- their time over ours, median: {statistics.median(1 / r for r in ratios):.2f}")
        print(f"- behind in time or in loss: {behind} ({behind / len(comparisons):.0%})")


def parse():
    arguments = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = arguments.add_argument
    add("data", nargs="?", help="the folder of .npz files; without it, real data is skipped")
    add("--against", nargs="+", default=[], metavar="COMMIT", help="commits to compare with")
    add("--abess", action="store_true", help="compare with abess where it applies")
    add("--thresholds", action="store_true", help="shapes on both sides of each size threshold")
    add("--cases", nargs="+", metavar="PATTERN", help="only these names; * matches any text")
    add("--seeds", type=int, nargs="+", default=[0], help="of planted data; real data runs once")
    add("--scale", type=float, default=1.0, help="a factor on planted data's rows and columns")
    add("--threads", type=int, default=1, help="for every version")
    add("--unfused", action="store_true", help="run the checkout with fused=False")
    options = arguments.parse_args()
    names = list(THRESHOLDS if options.thresholds else EVERYDAY)
    if options.cases:
        if unknown := [each for each in options.cases if not fnmatch.filter(names, each)]:
            arguments.error(f"no case matches {unknown}; the cases are {names}")
        names = [name for name in names if any(fnmatch.fnmatch(name, p) for p in options.cases)]
    return options, names


def main():
    options, names = parse()
    if not options.data and (real := [name for name in names if CASES[name].real]):
        print(f"Skipped for want of a data folder: {', '.join(real)}")
        names = [name for name in names if name not in real]
    runs = [(name, seed) for name in names for seed in ([0] if CASES[name].real else options.seeds)]
    with contextlib.ExitStack() as stack:
        comparisons, failures = compare(*start_workers(stack, options), runs)
    for version, found in comparisons.items():
        if found:
            summarise(version, found)
    if failures:
        sys.exit(f"\nThe checkout failed on: {'; '.join(failures)}")


if __name__ == "__main__":
    main()
