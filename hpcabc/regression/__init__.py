"""Linear fits, the paper's bagged networks, and the adjustment of kept rows through a regression."""
