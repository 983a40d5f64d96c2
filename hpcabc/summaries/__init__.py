"""What a network sees of the statistics: their scaling, their screening and the learned distance."""
