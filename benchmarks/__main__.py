"""Print the benchmarks' tables, all measured in this run."""

import os
from pathlib import Path

import click

os.environ["TQDM_DISABLE"] = "1"

from benchmarks import exact, processes, reading, several_responses, sparse  # noqa: E402

TABLES = {"speed": exact.speed, "default": exact.default, "kernel": exact.kernel, "precision": exact.precision}
TABLES |= {"start": processes.start, "scaling": processes.scaling}
TABLES |= {"reading": reading.reading, "diagnose": processes.diagnosis}
TABLES |= {"responses": several_responses.several_responses}
TABLES |= {"fdapace": sparse.against_fdapace, "sparse": sparse.scaling}


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(TABLES)))
@click.option("--save", is_flag=True, help="Also write the tables that the performance page reads.")
def main(names: tuple[str, ...], save: bool) -> None:
    """Run the benchmarks NAMES, or all of them."""
    for name in names or TABLES:
        table = TABLES[name]()
        click.echo(f"\n{TABLES[name].__doc__}\n{table.to_string(index=False, float_format='{:.3g}'.format)}")
        if save:
            results = Path(__file__).parents[1] / "nbs" / "studies" / "results"
            table.to_csv(results / f"benchmark_{name}.csv", index=False, float_format="%.4g")


if __name__ == "__main__":
    main()
