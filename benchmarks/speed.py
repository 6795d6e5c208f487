"""The time and memory of choosing a run, on one thread: `python -m benchmarks.speed`.

The data are `y = Σ sin 4x + 0.3 t² cos(3 Σ x)`, with x uniform in [0, 1], t uniform in [0.25, 1], and cost `t^-2`.
Each job runs in a process of its own, so that its peak memory is its own, and its ratios come from that one process.
"""

import gc
import multiprocessing
import resource
import statistics
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import torch
from botorch.acquisition import qNegIntegratedPosteriorVariance
from botorch.optim import optimize_acqf
from threadpoolctl import threadpool_limits
from torch import Tensor

from benchmarks.botorch_peer import fit_peer
from benchmarks.runner import Record, parser, print_table, run_jobs
from gpy_mufi import MuFiGP, PowerLawCost, RestrictedMarginalLogLikelihood, fit_surrogate, propose
from gpy_mufi.spaces.sampling import sobol


def data(n: int, d: int, m: int = 1, seed: int = 0) -> tuple[Tensor, Tensor, dict[str, Any]]:
    """Rows, outputs, and a model's options."""
    bounds = torch.tensor([[0.0] * d + [0.25] * m, [1.0] * (d + m)], dtype=torch.float64)
    X = torch.lerp(*bounds, torch.rand(n, d + m, dtype=torch.float64, generator=torch.Generator().manual_seed(seed)))
    y = (4 * X[:, :d]).sin().sum(1) + 0.3 * X[:, d:].square().sum(1) * (3 * X[:, :d].sum(1)).cos()
    return X, y, {"bounds": bounds, "fidelity_features": list(range(d, d + m))}


def seconds(action: Callable[[], Any], repeats: int = 1) -> float:
    """The median processor time, which other work on the machine disturbs less than it does the clock."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        action()
        times.append(time.process_time() - start)
    return statistics.median(times)


def factorising(n: int) -> Callable[[], Tensor]:
    """The unit of work: one Cholesky factorisation and inverse."""
    matrix = torch.eye(n, dtype=torch.float64) + 0.5
    return lambda: torch.cholesky_inverse(torch.linalg.cholesky(matrix))


def step(X: Tensor, y: Tensor, **options: Any) -> None:
    propose(fit_surrogate(X, y, **options), PowerLawCost(2.0))


def peer_step(X: Tensor, y: Tensor, bounds: Tensor) -> None:
    Z, d = torch.cat([X[:, :-1], 1 - X[:, -1:]], 1), X.shape[1] - 1
    targets = torch.cat([X.new_tensor(sobol(256, d)), X.new_ones(256, 1)], 1)
    box = torch.cat([bounds[:, :-1], X.new_tensor([[0.0], [0.75]])], 1)
    optimize_acqf(qNegIntegratedPosteriorVariance(fit_peer(Z, y, 1), targets), box, 1, num_restarts=10, raw_samples=256)


def against_peer(n: int, d: int, seeds: int) -> Record:
    rows = []
    for seed in range(seeds):
        X, y, options = data(n, d, seed=seed)
        earlier = fit_surrogate(X[:-1], y[:-1], **options)
        torch.manual_seed(seed)
        gc.collect()  # the peer leaves gigabytes in reference cycles
        variants = ({"order": 2.0}, {}, {"warm_start": earlier})
        rows.append([seconds(lambda: peer_step(X, y, options["bounds"]))])  # noqa: B023
        rows[-1] += [seconds(lambda: step(X, y, **options, **more)) for more in variants]  # noqa: B023
    peer, given, learned, warm = (statistics.median(column) for column in zip(*rows, strict=True))
    ratios = {"peer / given": peer / given, "learned / given": learned / given, "warm / given": warm / given}
    return {"peer, s": peer, "order given, s": given} | ratios


def likelihood(n: int, d: int) -> Record:
    X, y, options = data(n, d)
    plain, surrogate = MuFiGP(X, y, nugget=1e-6, **options), fit_surrogate(X[:50], y[:50], kernel="gaussian", **options)
    surrogate.set_train_data(X, y, strict=False)
    mll, full = RestrictedMarginalLogLikelihood(plain.likelihood, plain), surrogate.restricted_likelihood()
    actions = (factorising(n), lambda: mll().backward(), lambda: full(surrogate.theta[:1]))
    # In turns, so that a change in the machine's pace touches all three alike. The first turn only warms up.
    turns = [[seconds(action) for action in actions] for _ in range(31 if n < 1000 else 4)][1:]
    unit, first, second = (statistics.median(column) for column in zip(*turns, strict=True))
    return {"factorisation, s": unit, "MuFiGP / that": first / unit, "Surrogate / that": second / unit}


def growth(n: int, d: int, m: int) -> Record:
    X, y, options = data(n, d, m)
    start = time.process_time()
    model = fit_surrogate(X[:-1], y[:-1], **options)
    fit = time.process_time() - start
    warm = seconds(lambda: step(X, y, warm_start=model, **options))
    model.predict(X[:1, :d])
    add = seconds(lambda: model.condition_on_observations(X[-1:], y[-1:, None]).predict(X[:1, :d]), 3)
    return {
        "cold fit, s": fit,
        "warm step, s": warm,
        "in factorisations": warm / seconds(factorising(n), 3),
        "adding a run, s": add,
    }


def prediction(n: int, d: int, points: int) -> Record:
    X, y, options = data(n, d)
    model = fit_surrogate(X, y, **options)
    return {"seconds": seconds(lambda: model.predict(torch.rand(points, d, dtype=torch.float64)))}


PARTS: dict[str, Callable[..., Record]] = {f.__name__: f for f in (against_peer, likelihood, growth, prediction)}


def measure(part: str, sizes: Record) -> Record:
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore")
    X, y, options = data(12, 1)
    step(X, y, **options)  # the first call also loads libraries
    result = PARTS[part](**sizes)
    return result | {"peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def work(part: str, **sizes: int) -> Record:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, part, sizes).result()


def main() -> None:
    options = parser(__doc__, seeds=3).parse_args()
    grid = [(25, 4, 1), (100, 1, 1), (100, 4, 1), (100, 20, 1), (400, 4, 1), (400, 20, 1), (1000, 4, 1), (2000, 8, 2)]
    sizes = {
        "against_peer": [{"n": n, "d": d, "seeds": options.seeds} for n, d in ((25, 1), (100, 4), (400, 4))],
        "likelihood": [{"n": n, "d": 4} for n in (400, 2000)],
        "growth": [{"n": n, "d": d, "m": m} for n, d, m in [*grid, (4000, 4, 1)]],
        "prediction": [{"n": 100, "d": 4, "points": 1_000_000}],
    }
    if options.quick:
        small = {"n": 15, "d": 1, "seeds": 1, "m": 1, "points": 1000}
        sizes = {part: [{key: small[key] for key in cases[0]}] for part, cases in sizes.items()}
    records = run_jobs("speed", ({"part": part} | case for part in PARTS for case in sizes[part]), work, options)
    for part in PARTS:
        if rows := [record for record in records if record["part"] == part]:
            print_table(list(rows[0])[1:], [list(row.values())[1:] for row in rows])


if __name__ == "__main__":
    main()
