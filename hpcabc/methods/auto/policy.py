"""The thresholds by which `auto` decides. A gain is in nats of log density, for each held-out row."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Policy:
    # When nothing is fitted
    exact_matches: int = 2000  # so many are the posterior itself, and any fit could only add error

    # How long the mixture for the whole table trains
    still_learning: tuple[float, float] = (0.03, 0.06)  # a late gain below the first is noise
    late_gain_times_root: float = 15  # of the rows, between those two: a larger table can find smaller gains
    most_stages: int = 4  # each is twice as long as the last
    large_table: int = 60_000  # rows from which fewer members, with larger batches, do as well

    # When a likelihood is learned too. It takes several times as long, so a short trial comes first.
    rows_for_likelihood: int = 1000  # on fewer, the trial has too few held-out rows to tell
    trial_effort: float = 0.3  # of one member, which is under a tenth of the whole training
    trial_rows: int = 300  # enough for a standard error of about 0.05
    promising: float = -0.05  # a trial that nearly ties with a mixture which is still learning will pass it
    better: float = 0.1  # than a mixture that has stopped learning: twice that standard error
    clearly_better: float = 0.2  # more than further stages of the mixture would make up

    # Which fits are tried near an observation
    thorough_fits: int = 50  # observations that get them, since each takes seconds
    first_narrowing: float = 12  # from the pool to the first local fit, which must see far less curvature
    narrowing: float = 3.5  # from each local fit to the next
    fewest_rows: int = 60  # a local fit must leave some rows out to stop by
    rows_per_input: int = 15  # fewer could not even support the linear fit that a mixture starts from
    clearly_worse: float = 0.25  # after such a loss, a still narrower fit does not recover

    # How candidates are scored
    fewest_held_out: int = 40  # with fewer, the standard error of a gain is itself unsteady
    likelihood_held_out: int = 200  # each takes a hundred draws to normalise its posterior
    beyond_doubt: float = 3.0  # standard errors past a clear gain or loss, which spare scoring the rest
    flat: float = 0.3  # explained variance below which the posterior hardly moves across a local fit's rows
    luck: float = 2.0  # standard errors that such a fit forfeits, since a wider one then seldom errs
    largest_gap: float = 4.0  # so that one wild row does not decide
    untested: float = 0.15  # the share of a likelihood's posterior that may lie where the mixture has none

    # How they are blended
    no_share: float = 0.5  # standard errors of gain, up to which a candidate gets nothing
    whole_share: float = 2.0  # and from which it gets all
    adjusted_share: float = 0.35  # of the pool; the rest only serve to train and to score
    adjusted_rows: tuple[int, int] = (2000, 20_000)  # enough for steady quantiles, and few enough to store


POLICY = Policy()
