"""A small solver to replace with your own: the temperature at the tip of a cooling fin.

It solves u'' = x² u with u(0) = 1 and u'(1) = 0 by central differences. The exact answer is 1 / cosh(x).
"""

import sys


def solve(x: float, h: float) -> float:
    cells = round(1 / h)
    factor = 2 + (x / cells) ** 2
    outer, inner = 1.0, factor / 2  # start from u = 1 at the tip, step towards the root, and then rescale
    for _ in range(cells - 1):
        outer, inner = inner, factor * inner - outer
    return 1 / inner


if __name__ == "__main__":
    print(solve(float(sys.argv[1]), float(sys.argv[2])))
