"""Recompute the blade's reference answer: `python -m benchmarks.blade_truth` (a few minutes, and 4 GB)."""

import argparse
import json
import sys
from itertools import combinations, product
from pathlib import Path

import numpy as np

from gpy_mufi.problems import blade

MESH_SIZES = (0.006, 0.005, 0.004, 0.003, 0.0025)


def extrapolate(sizes: np.ndarray, responses: np.ndarray, orders: tuple[float, ...] = (2.0,)) -> np.ndarray:
    """The constant of a least-squares fit in powers of the mesh size. Fine meshes scatter less, so weigh more."""
    weights = (sizes.min() / sizes[:, None]) ** 2
    powers = (sizes[:, None] / sizes.min()) ** np.array([0.0, *orders])
    return np.linalg.lstsq(weights * powers, weights * responses)[0][0]


def summarise(sizes: np.ndarray, responses: np.ndarray) -> dict:
    """The limit, and as its error the most that any other reasonable extrapolation differs within the input box."""
    limit = extrapolate(sizes, responses)
    rivals = [extrapolate(sizes[list(kept)], responses[list(kept)]) for kept in combinations(range(len(sizes)), 3)]
    # The clamped root is singular, which adds a term of an order between 1 and 2.
    rivals += [extrapolate(sizes, responses, (order, 2.0)) for order in (1.0, 1.5)]
    corners = np.array(list(product(*blade.build().inputs.values(), [1.0])))
    return {
        "load_cases": limit.tolist(),
        "error": float(np.abs((np.array(rivals) - limit) @ corners.T).max()),
        "mesh_sizes": sizes.tolist(),
        "responses": responses.tolist(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(blade.__file__).with_name("blade_truth.json"))
    out = parser.parse_args().out
    responses = []
    for h in MESH_SIZES:
        responses.append(blade.load_cases(h))
        print(f"h = {h}: {responses[-1]}", file=sys.stderr)
    out.write_text(json.dumps(summarise(np.array(MESH_SIZES), np.array(responses)), indent=2) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
