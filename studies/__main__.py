"""Run the named studies, and write each one's summary to nbs/studies/results."""

from importlib import import_module

import click

from flmmar.io.writing.atomic import replacing
from studies.common import ROOT

STUDIES = {
    "paper": ("design", "estimation", "rejections", "calibrations"),
    "battery": ("battery_size", "battery_mimic", "battery_planted", "battery_real", "battery_designs"),
    "against_goffda": ("battery_goffda",),
    "diagnosis": ("linear_kept", "fresh_errors", "real_remedies", "seed_stability"),
    "means": ("mean_coverage", "mean_designs"),
    "predictions": ("interval_coverage", "second_instruments", "curve_checks", "against_chemotools", "saved_tecator"),
    "dependence": ("dependence", "dependent_real", "dependent_inference"),
    "responses": ("family_size", "family_power", "family_cautions", "curve_responses", "curve_responses_goffda"),
    "designs": ("crossed_groups", "several_series", "exposures_and_trials", "design_inference"),
    "several_responses": ("responses_size", "responses_power", "responses_resamples"),
    "sparse": ("sparse_size", "sparse_power", "sparse_designs", "sparse_bands"),
    "sketches": ("sketches", "large_size"),
    "departures": ("literal", "variants", "bound", "first_component", "weights"),
    "statistics": ("large_sample", "adaptive", "kernel_weights", "omnibus", "multipliers"),
    "models": ("covariates", "given_slope", "other_estimators", "missingness", "coverage"),
}
MODULES = {name: module for module, names in STUDIES.items() for name in names}


@click.command()
@click.argument("names", nargs=-1, required=True, type=click.Choice(list(MODULES)))
def main(names: tuple[str, ...]) -> None:
    """Run the studies NAMES. An interrupted one resumes from .checkpoints."""
    for name in names:
        table = getattr(import_module(f"studies.{MODULES[name]}"), name)()
        with replacing(ROOT / "nbs" / "studies" / "results" / f"{name}.csv") as path:
            table.to_csv(path, index=False, float_format="%.4g")
        click.echo(f"{name}: {len(table)} rows")


if __name__ == "__main__":
    main()
