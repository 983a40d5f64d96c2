"""All that knows Slurm's commands and scripts."""
