"""Redoes the paper's study, and writes tables.md and the figures. Resumable; needs the extra `study`.

python -m jobs.paper_study scratch/paper [--data MTPL_data.csv]
"""

import argparse
import logging
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from matplotlib.figure import Figure

from jobs.paper_study import figures
from jobs.paper_study.histories import CASES, Case
from jobs.paper_study.tables import case_tables
from sparkcal import InputError
from sparkcal.basics import storage
from sparkcal.basics.names import match_column
from sparkcal.reading.request import ReadSettings, Request
from sparkcal.reading.small_csv import read_csv
from sparkcal.result.assemble import assemble
from sparkcal.simulation.policies import FEATURES, simulate_policies


def _swiss_policies(path: str) -> pa.Table:
    names = ["claims", "expo", *FEATURES, "truefreq"]
    request = Request(ReadSettings(input=path), frozenset(names), typed=frozenset(names))
    table = read_csv([storage.read_bytes(path)], request)
    table = table.select([match_column(name, table.column_names) for name in names]).rename_columns(names)
    for name in names:
        if table[name].null_count:
            raise InputError(f"{name!r} is missing in {table[name].null_count} rows of {path}.")
    if min(table[name].to_numpy().min() for name in ("expo", "truefreq", "dens")) <= 0:
        raise InputError(f"expo, truefreq and dens must be above zero in every row of {path}.")
    return table.rename_columns([*names[:-1], "true_rate"])


def _keep_policies(policies: pa.Table, folder: Path) -> None:
    path = folder / "policies.parquet"
    if path.exists() and not pq.read_table(path).equals(policies):
        raise InputError(f"{folder} holds a study of other policies. Name a new folder.")
    storage.write_parquet(path, policies)


def run_study(options: argparse.Namespace) -> None:
    if options.data:
        policies, source = _swiss_policies(options.data), f"The policies of {Path(options.data).name}"
    else:
        policies = simulate_policies(np.arange(options.rows), 0).drop_columns(["id", "glm"])
        source = "A simulated stand-in for the Swiss portfolio"
    _keep_policies(policies, options.folder)
    text = [
        f"{source}: {len(policies):,} rows, {options.histories} histories. The paper's figures are in brackets.\n"
    ]
    drawn: dict[str, Figure] = {}
    histories = {}
    for name in CASES:
        case = Case(name, options.folder)
        case.fit_models(options.workers)
        histories[name] = case.histories(options.histories, options.workers)
        analysis = case.analyse(case.scored(), case.sets(len(policies)))
        result = assemble(analysis)
        text.append(case_tables(name, result, histories[name]))
        if not drawn:
            drawn = {f"estimates-{h}": figures.estimates_against_truth(analysis, h) for h in figures.HYPOTHESES}
            drawn["actual-against-predicted"] = figures.actual_against_predicted(result)
    drawn |= {"null-density": figures.null_density(histories), "sensitivity": figures.sensitivity(histories)}
    for name, figure in drawn.items():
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
