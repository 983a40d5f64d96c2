"""Writes the scripts in this folder again, from the template that `hpcabc submit` uses."""

from pathlib import Path

from hpcabc.cluster.slurm.scripts import ready_scripts
from hpcabc.job.schema import SlurmSection

for name, text in ready_scripts(SlurmSection().model_dump()).items():
    Path(__file__).with_name(name).write_text(text)
