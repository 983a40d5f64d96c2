"""What goes from a result into a paper: the methods paragraph, its references, and the tables."""
