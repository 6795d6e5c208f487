"""One number from a vector or a tensor at each point."""

import numpy as np

DERIVED = ("mises", "magnitude")
FOAM_TO_VOIGT = [0, 3, 5, 1, 4, 2]  # OpenFOAM's text files list a symmetric tensor as xx xy xz yy yz zz


def component_of(values: np.ndarray, component: int | str | None, name: object) -> np.ndarray:
    """Reduce `k x components` values to `k`. Six components are xx, yy, zz, and then the shears in any order."""
    count = values.shape[1]
    if component == "magnitude":
        if count > 3:
            raise ValueError(f"{name} has {count} components, so it is no vector. Set component to another choice")
        return np.linalg.norm(values, axis=1)
    if component == "mises":
        if count not in (6, 9):
            raise ValueError(f"{name} has {count} components, and the von Mises stress needs a tensor of 6 or 9")
        if count == 9:
            values = np.hstack([values[:, [0, 4, 8]], (values[:, [1, 2, 5]] + values[:, [3, 6, 7]]) / 2])
        normal, shear = values[:, :3], values[:, 3:]
        return np.sqrt(np.square(normal - np.roll(normal, 1, axis=1)).sum(1) / 2 + 3 * np.square(shear).sum(1))
    if (component is None and count > 1) or int(component or 1) > count:
        raise ValueError(
            f"{name} has {count} components. Set component to one of them, counted from 1, or to {' or '.join(DERIVED)}"
        )
    return values[:, int(component or 1) - 1]
