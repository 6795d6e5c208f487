import pickle
import subprocess
import sys

import pytest

from gpy_mufi.problems import load_problem


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("poison", {}, "Did you mean 'poisson'"),
        ("sample_path", {}, "Did you mean 'sample-path'"),
        ("poisson", {"elements": "linear"}, "Did you mean 'element'"),
        ("poisson", {"response": "max"}, "Did you mean 'maximum'"),
        ("poisson", {"element": 2}, "Choose from: linear, quadratic"),
        ("wave", {"seed": 1}, "wave option 'seed': there are none"),
        ("sample-path", {"gamma": 1.0}, "gamma must be below 1"),
        ("sample-path", {"gamma": "0.5"}, "gamma must be a positive"),
        ("sample-path", {"error_lengthscale": 1e-6}, "at least 0.005"),
        ("sample-path", {"seed": 0.5}, "seed must be a whole number"),
    ],
)
def test_invalid_names_and_options_are_refused(name, options, message):
    with pytest.raises(ValueError, match=message):
        load_problem(name, **options)


@pytest.mark.parametrize("name", ["poisson", "sample-path", "wave"])
@pytest.mark.parametrize("bad", [-0.1, float("nan"), float("inf")])
def test_an_invalid_fidelity_is_refused(name, bad):
    problem = load_problem(name)
    point = {key: high for key, (_, high) in (problem.inputs | problem.fidelities).items()}
    for fidelity in problem.fidelities:
        with pytest.raises(ValueError, match=f"^{fidelity} must be a positive"):
            problem.solve(**point | {fidelity: bad})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "options"), [("poisson", {"response": "maximum"}), ("sample-path", {"seed": 3}), ("wave", {})]
)
def test_another_process_gets_the_same_answer_without_torch_or_gmsh(name, options):
    problem = load_problem(name, **options)
    point = {key: 0.9 * high for key, (_, high) in (problem.inputs | problem.fidelities).items()}
    script = (
        "import pickle, sys; problem, point = pickle.load(sys.stdin.buffer); print(problem.solve(**point));"
        "assert not {'torch', 'gmsh'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], input=pickle.dumps((problem, point)), capture_output=True)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(problem.solve(**point), rel=1e-12)


def test_the_blade_says_how_to_install_gmsh(monkeypatch):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    with pytest.raises(ImportError, match=r"gpy-mufi\[blade\]"):
        load_problem("blade")
