"""The Dask stage: scales, distances, nearest rows and kernel weights."""
