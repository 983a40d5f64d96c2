"""What a warning can tell a user to do. A run is never advised to do what it did already."""

from collections.abc import Collection, Sequence
from enum import StrEnum


class Step(StrEnum):
    SIMULATE = "simulate more"
    GROW = "simulate a larger table"  # so that more are kept, unless the user fixed their number
    ROUND = "add a round"
    STEER = "use --rounds auto"
    KEEP_MORE = "keep more rows"
    KEEP_FEWER = "keep fewer rows"
    AUTO = "use --method auto"
    FLOW = "use --method flow"
    RIDGE = "use --method ridge"
    LEARN_DISTANCE = "add --distance learned"
    CHOOSE_STATISTICS = "choose with --statistics"
    GIVE_PRIOR = "give the prior"
    DROP_DERIVED = "leave out derived parameters"
    STATE_BOUND = "state the rule as a bound"


def advice(steps: Sequence[Step], done: Collection[Step], opening: str = "") -> str:
    """One sentence, or none."""
    if not (left := [step for step in steps if step not in done]):
        return ""
    text = opening + ", or ".join(filter(None, [", ".join(left[:-1]), left[-1]]))
    return f"{text[0].upper()}{text[1:]}."
