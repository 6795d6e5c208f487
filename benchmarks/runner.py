"""Running a study's jobs so that it can be stopped and carried on, and printing its tables."""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

Record = dict[str, Any]


def parser(description: str | None, seeds: int = 10) -> argparse.ArgumentParser:
    """The options that every study has."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path("out/benchmarks"), help="where results are kept")
    options.add_argument("--quick", action="store_true", help="a small version, to check that the study runs")
    options.add_argument("--seeds", type=int, default=seeds, help="the number of repetitions")
    options.add_argument("--only", default="", help="run only jobs that match, such as method=default,seed=0,seed=1")
    options.add_argument("--no-run", action="store_true", help="only report what is stored")
    return options


def run_jobs(
    name: str, jobs: Iterable[Record], work: Callable[..., Record], options: argparse.Namespace
) -> list[Record]:
    """Each job joined with `work(**job)`. Results are appended to a file, and a job found there is not run again."""
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    path = options.out / f"{name}{'-quick' * options.quick}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()
    wanted: dict[str, set[str]] = {}
    for key, _, value in (pair.partition("=") for pair in options.only.split(",") if pair):
        wanted.setdefault(key, set()).add(value)
    jobs, stored = list(jobs), _stored(path)
    for job in [] if options.no_run else jobs:
        if _key(job) in stored or any(str(job.get(key)) not in values for key, values in wanted.items()):
            continue
        if _key(job) in (stored := _stored(path)):  # another process may share the file
            continue
        start = time.perf_counter()
        result = work(**job)
        with path.open("a", encoding="utf-8") as file:
            file.write("\n" + json.dumps({"job": job, "result": result}))
        print(f"{name} {job}: {time.perf_counter() - start:.1f} s", file=sys.stderr, flush=True)
    stored = _stored(path)
    return [job | stored[_key(job)] for job in jobs if _key(job) in stored]


def _key(job: Record) -> str:
    return json.dumps(job, sort_keys=True)


def _stored(path: Path) -> dict[str, Record]:
    found = {}
    for line in path.read_text(encoding="utf-8").splitlines():
        try:
            entry = json.loads(line)
        except ValueError:  # blank, or cut off by a stop
            continue
        found[_key(entry["job"])] = entry["result"]
    return found


def pick(records: Iterable[Record], field: str, **match: Any) -> np.ndarray:
    """One field of the records that match."""
    return np.array([r[field] for r in records if all(r.get(key) == value for key, value in match.items())])


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.mean(np.log(values)))) if len(values) else np.nan


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """As Markdown, with numbers to three digits."""
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |")
    print()
