"""Section 5, the Poisson, blade and wave problems: `python -m benchmarks.paper.case_studies [--case NAME]`."""

from matplotlib.figure import Figure

from benchmarks.paper.comparison import MULTI_FIDELITY, plot_progress, plot_spread, rmse, run_method, save
from benchmarks.paper.tasks import case
from benchmarks.runner import Record, parser, print_table, run_jobs

CASES = ("poisson-average", "poisson-maximum", "blade", "wave")


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--case", choices=CASES, action="append", help="only this case; may be repeated")
    options = arguments.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    studies = {name: case(name, options.out, options.quick) for name in options.case or CASES}
    methods = {
        name: [*MULTI_FIDELITY, *(f"SF {n}" for n in study.finals[-1 if options.quick else 0 :]), "stacking", "default"]
        for name, study in studies.items()
    }

    def work(problem: str, method: str, seed: int) -> Record:
        return run_method(studies[problem], method, seed)

    seeds = range(1 if options.quick else options.seeds)
    jobs = [{"problem": name, "method": m, "seed": seed} for seed in seeds for name in studies for m in methods[name]]
    records = run_jobs("case-studies", jobs, work, options)
    figure = Figure((10, 3.1 * len(studies)), layout="constrained")
    for name, (left, right) in zip(studies, figure.subplots(len(studies), 2, sharey="row", squeeze=False), strict=True):
        print_table(["", *methods[name]], [[name, *(rmse(records, m, problem=name) for m in methods[name])]])
        plot_progress(left, records, methods[name], problem=name)
        plot_spread(right, records, methods[name], problem=name)
        left.set(title=name, ylabel="RMSE")
        right.set_title("at the end")
    save(figure, options.out / "case-studies.png")


if __name__ == "__main__":
    main()
