"""Simulate one population."""

import logging
from pathlib import Path
from typing import Any

from pydantic import Field

from raybrake.files.companions import is_ours, named_files, table_files
from raybrake.files.text import PathLike
from raybrake.files.writing import refuse_clashes, refuse_foreign
from raybrake.inputs.catalogue import STAND_IN
from raybrake.inputs.measurements import Measurements
from raybrake.inputs.objects import takes_objects
from raybrake.pipeline.outputs import check_folder, check_outputs
from raybrake.probability.priors import PRESETS
from raybrake.simulation.inject import Survey
from raybrake.simulation.recipe import Recipe
from raybrake.studies.sweep import gather_settings, plain_setting, random_stream
from raybrake.studies.truths import fixed_truths, injected_model
from raybrake.timing.export import file_stems, timing_pair, write_timing_files

log = logging.getLogger(__name__)


class _SeededRecipe(Recipe):
    seed: int = Field(0, ge=0, lt=2**63)


@takes_objects
def simulate(
    spec: PathLike | None = None, *, out: PathLike | None = None, toas_dir: PathLike | None = None, **settings: Any
) -> Measurements:
    """Draw and measure a population: the one that is realization 0 of a study with the same seed.

    `out` gets the table, with the residuals beside it, and `toas_dir` gets par and tim files. `spec` is
    a TOML file of the recipe's settings, and `settings` override it.
    """
    check_outputs(out, toas_dir)
    values, source = gather_settings(spec, {}, settings)
    recipe = _SeededRecipe.parse({key: plain_setting(value) for key, value in values.items()}, source)
    tables = table_files(out) if out else ()
    inputs = named_files([spec, recipe.catalogue, recipe.epochs])
    refuse_clashes(tables, inputs)
    if toas_dir is not None:
        check_folder(toas_dir, tables, own=("*.par", "*.tim"))
    injected = injected_model(recipe, PRESETS["wide"])
    survey = Survey.plan(recipe)
    rng = random_stream(recipe.seed, 0, 0)
    if recipe.catalogue == STAND_IN:
        log.warning("Pulsars come from a stand-in for the ATNF catalogue. For real ones, give --catalogue.")
    _, table, arrivals = survey.observe(fixed_truths(recipe, injected, rng), rng)
    stems = file_stems(table["name"])
    if toas_dir is not None:
        pairs = [file for stem in stems for file in timing_pair(Path(toas_dir), stem)]
        refuse_clashes(pairs, inputs)
        refuse_foreign(pairs, is_ours)
    if out is not None:
        table.write(out)
    if toas_dir is not None:
        for m, stem in enumerate(stems):
            model = table.models[m] if table.models else None
            write_timing_files(Path(toas_dir), stem, arrivals[m], table["ra_deg"][m], table["dec_deg"][m], model)
    return table
