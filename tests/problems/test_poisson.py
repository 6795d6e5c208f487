import numpy as np
import pytest

from gpy_mufi.problems import load_problem
from gpy_mufi.problems.square_mesh import unit_square


@pytest.mark.parametrize(
    ("response", "element", "order"),
    # A peak falls between nodes, which holds the largest nodal value to order 2 on any element.
    [("average", "linear", 2), ("maximum", "linear", 2), ("average", "quadratic", 4), ("maximum", "quadratic", 2)],
)
def test_convergence_rate(response, element, order):
    problem = load_problem("poisson", response=response, element=element)
    sizes = np.geomspace(0.025, 0.2, 12)
    errors = [
        np.linalg.norm([problem.solve(x=x, h=h) - problem.exact(x=x) for x in np.linspace(-1, 1, 7)]) for h in sizes
    ]
    assert np.polyfit(np.log(sizes), np.log(errors), 1)[0] == pytest.approx(order, abs=0.25)


@pytest.mark.parametrize("x", [-1.0, 0.0, 0.4])
def test_exact_answers_agree_with_the_solution_on_a_grid(x):
    z = (np.arange(1001) + 0.5) / 1001
    u = np.outer(np.exp(x * z) * np.sin(np.pi * z), np.sin(np.pi * z))
    assert load_problem("poisson").exact(x=x) == pytest.approx(u.mean(), rel=1e-5)
    assert load_problem("poisson", response="maximum").exact(x=x) == pytest.approx(u.max(), rel=1e-5)


def test_meshes_fill_the_square_with_well_shaped_triangles_of_the_size_asked():
    for h in np.geomspace(0.04, 0.3, 60):
        mesh = unit_square(h)
        corners = (mesh.p[0] + 1j * mesh.p[1])[mesh.t]
        edges = corners - np.roll(corners, 1, axis=0)
        assert abs((edges[0].conj() * edges[1]).imag).sum() / 2 == pytest.approx(1)
        assert np.degrees(abs(np.angle(-edges / np.roll(edges, 1, axis=0)))).min() > 20
        assert abs(edges).mean() == pytest.approx(h, rel=0.15)


def test_the_same_size_gives_the_same_mesh():
    first, second = unit_square(0.123), unit_square(0.123)
    assert np.array_equal(first.p, second.p)
    assert np.array_equal(first.t, second.t)


def test_a_mesh_size_larger_than_the_square_still_solves():
    assert 0 < load_problem("poisson").solve(x=0.0, h=3.0) < 1
