"""From a table and an observation to a posterior."""
