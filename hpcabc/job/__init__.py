"""The job file and its validation."""
