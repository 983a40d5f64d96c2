"""Reading a job from a TOML file or a mapping."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.errors import InputError
from hpcabc.formats.decoding import read_text
from hpcabc.job.schema import JobFile
from hpcabc.job.validation import validate
from hpcabc.priors.prior import Prior

JobLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Job:
    file: JobFile
    prior: Prior
    folder: Path  # what its paths are relative to

    @property
    def observed(self) -> Any:
        """A path, or the values themselves."""
        observed = self.file.observed
        if observed is None:
            raise InputError('The job has no observation. Add observed = "observed.csv" at the top.')
        return self.folder / observed if isinstance(observed, str | os.PathLike) else observed


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Check that line; text needs straight quotes, "
            "decimals need a point, and each key may appear once."
        ) from None


def load_job(job: JobLike) -> Job:
    if isinstance(job, Mapping):
        content, source, folder = job, "the job", Path.cwd()
    else:
        content, source, folder = read_toml(Path(job)), str(job), Path(job).absolute().parent
    file = validate(JobFile, content, source)
    prior = Prior(file.prior)
    # An impossible constraint should show now, not on a thousand ranks.
    prior.draw(30, np.random.default_rng(0))
    return Job(file, prior, folder)


def load_prior(prior: JobLike | None) -> Prior | None:
    """From a [prior] section, or from a job or TOML file that has one."""
    if prior is None:
        return None
    content = prior if isinstance(prior, Mapping) else read_toml(Path(prior))
    return Prior(content["prior"] if isinstance(content.get("prior"), Mapping) else content)
