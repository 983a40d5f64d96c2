"""A job's observed statistics, as the fit will get them."""

from pathlib import Path
from typing import TYPE_CHECKING

from hpcabc.errors import InputError
from hpcabc.files import write_atomically
from hpcabc.fitting.reference import chosen_statistics, declared_structure, observations_for
from hpcabc.job.loading import Job
from hpcabc.results import spreadsheets
from hpcabc.simulation.observed import for_observation
from hpcabc.simulation.provenance import header_for

if TYPE_CHECKING:
    import pandas as pd


def observed_statistics(job: Job) -> "pd.DataFrame":
    """With a row for each observation, and NaN where a value is missing."""
    import pandas as pd

    options = job.file.inference.updated({"together": False})
    header = header_for(job := for_observation(job, None, options))
    structure, names = (
        declared_structure(header.structure, options, header.statistic_names),
        header.statistic_names,
    )
    observations = observations_for(job.observed, names, structure, options)
    for one in (one for one in observations if one.problem):
        raise InputError(one.problem)
    names = chosen_statistics(options, names)
    rows = [dict(zip(one.names or names, one.values, strict=True)) for one in observations]
    return pd.DataFrame(rows, pd.Index([one.name for one in observations], name="observation"))


def write_statistics(statistics: "pd.DataFrame", job: Job, path: Path) -> None:
    """As `infer --observed` reads them."""
    if isinstance(given := job.file.observed, str) and path.resolve() == (job.folder / given).resolve():
        raise InputError(f"{path} holds the job's observed data. Give --out another file.")
    if path.exists() and path.suffix.lower() != ".csv":
        raise InputError(f"{path} exists, and only a .csv file is replaced. Give --out another file.")
    frame = statistics.reset_index(allow_duplicates=True) if len(statistics) > 1 else statistics
    rows = [list(frame.columns), *frame.astype(object).where(frame.notna(), "NA").to_numpy().tolist()]
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, spreadsheets.as_text(map(spreadsheets.safe, rows)))
