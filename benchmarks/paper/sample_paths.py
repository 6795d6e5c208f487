"""Section 4, draws from the model over gamma and error lengthscale: `python -m benchmarks.paper.sample_paths`."""

import itertools

from matplotlib.figure import Figure

from benchmarks.paper.comparison import MULTI_FIDELITY, plot_spread, rmse, run_method, save
from benchmarks.paper.tasks import GAMMAS, ROUGHNESSES, sample_path
from benchmarks.runner import Record, parser, print_table, run_jobs

METHODS = [*MULTI_FIDELITY, "SF 8", "default"]


def work(gamma: float, roughness: float, method: str, seed: int) -> Record:
    return run_method(sample_path(gamma, roughness, seed), method, seed)


def main() -> None:
    options = parser(__doc__).parse_args()
    cells = [(0.5, 10)] if options.quick else list(itertools.product(GAMMAS, ROUGHNESSES))
    jobs = [
        {"gamma": gamma, "roughness": roughness, "method": method, "seed": seed}
        for seed in range(1 if options.quick else options.seeds)
        for gamma, roughness in cells
        for method in METHODS
    ]
    records = run_jobs("sample-paths", jobs, work, options)
    rows = [[gamma, phi, *(rmse(records, m, gamma=gamma, roughness=phi) for m in METHODS)] for gamma, phi in cells]
    print_table(["γ", "φ₂²", *METHODS], [*rows, ["all", "", *(rmse(records, m) for m in METHODS)]])
    figure = Figure((10, 8), layout="constrained")
    for ax, (gamma, roughness) in zip(figure.subplots(3, 3, sharex=True, sharey=True).flat, cells, strict=False):
        plot_spread(ax, records, METHODS, gamma=gamma, roughness=roughness)
        ax.set_title(f"γ = {gamma}, φ₂² = {roughness}", fontsize=10)
    figure.supylabel("final RMSE")
    save(figure, options.out / "sample-paths.png")


if __name__ == "__main__":
    main()
