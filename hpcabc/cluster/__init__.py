"""The only code that knows MPI, signals, Slurm and Dask clusters."""
