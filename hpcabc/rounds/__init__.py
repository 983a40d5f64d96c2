"""From one round to the next: the support, the sizes of the rounds, and their combined posterior."""
