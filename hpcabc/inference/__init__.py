"""Arrays in, arrays out: adjustments, network ensembles, supports and model choice."""
