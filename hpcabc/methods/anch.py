"""The adaptive form of `nch`: a second round draws from the support of the first one's posterior."""

from hpcabc.methods.nch import Nch


class AdaptiveNch(Nch):
    least_rounds, pools_rounds = 2, True


ENTRY = AdaptiveNch
