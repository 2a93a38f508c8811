"""Redoes the paper's study, and writes tables.md and the figures. Resumable; needs the extra `study`.

python -m benchmarks.paper_study scratch/paper [--data MTPL_data.csv]
"""

import argparse
import logging
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.paper_study import figures
from benchmarks.paper_study.faults import true_faults
from benchmarks.paper_study.histories import CASES, Case
from benchmarks.paper_study.policies import keep, read_swiss, stand_in
from benchmarks.paper_study.tables import case_tables
from sparkcal import InputError
from sparkcal.api.concluding import finish
from sparkcal.findings.measuring.outcome import HYPOTHESES
from sparkcal.report.charts.axes import GREY


def run_study(options: argparse.Namespace) -> None:
    if min(options.histories, options.workers) < 1:
        raise InputError("--histories and --workers must be 1 or more.")
    if options.data:
        policies, source = read_swiss(options.data), f"The policies of {Path(options.data).name}"
    else:
        policies, source = stand_in(options.rows), "A simulated stand-in for the Swiss portfolio"
    keep(policies, options.folder)
    text = [
        f"{source}: {len(policies):,} rows, {options.histories} histories. The paper's figures are in brackets.\n"
    ]
    drawn: dict[str, Figure] = {}
    histories = {}
    for name in CASES:
        case = Case(name, options.folder)
        case.fit_models(options.workers)
        histories[name] = case.histories(options.histories, options.workers)
        scored, sets = case.scored(), case.sets(len(policies))
        analysis = case.analyse(scored, sets)
        result = finish(analysis).result
        text.append(case_tables(name, result, histories[name], true_faults(scored.to_pandas(), sets)))
        if not drawn:  # as in the paper, the figures of one history are those of the first case
            drawn = {f"estimates-{h}": figures.estimates_against_truth(analysis, h) for h in HYPOTHESES}
            drawn["actual-against-predicted"] = figures.actual_against_predicted(result)
            drawn["bands"] = figures.bands(result)
    drawn |= {"null-density": figures.null_density(histories), "sensitivity": figures.sensitivity(histories)}
    for name, figure in drawn.items():
        figure.text(0.995, 0.005, source, ha="right", va="bottom", fontsize=8, color=GREY, parse_math=False)
        figure.savefig(options.folder / f"{name.replace('_', '-')}.png", dpi=90)
    (options.folder / "tables.md").write_text("\n".join(text))
    print("\n".join(text))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", help="the Swiss MTPL_data.csv; without it, simulated policies stand in")
    parser.add_argument("--rows", type=int, default=500_000, help="of the simulated stand-in")
    parser.add_argument("--histories", type=int, default=100)
    parser.add_argument("--workers", type=int, default=2)
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("sparkcal.study").setLevel(logging.INFO)
    try:
        run_study(parser.parse_args())
    except InputError as error:
        parser.exit(2, f"{error}\n")


if __name__ == "__main__":
    main()
