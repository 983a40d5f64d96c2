"""What a method of inference or of model choice says of the rows that it wants near an observation."""

from dataclasses import dataclass
from typing import ClassVar

from hpcabc.errors import InputError


@dataclass(frozen=True)
class LocalFit:
    """A frozen dataclass, whose fields name the options that it takes."""

    kept_per_root: ClassVar[float] = 20  # rows kept by default, over the square root of the table's size
    most_kept_share: ClassVar[float] = 0.5
    most_kept: ClassVar[int] = 100_000
    default_kernel: ClassVar[str] = "epanechnikov"
    adjusts: ClassVar[bool] = True  # False where the kept rows are the answer as they are

    # For a paper's methods section. Names in braces are those of `results/paper/references.py`.
    described: ClassVar[str] = ""

    @property
    def name(self) -> str:
        return type(self).__module__.split(".")[2]

    def rows_needed(self, statistics: int) -> int:
        """The fewest rows with weight that it can be fitted on."""
        return 20

    def require_rows(self, have: int, statistics: int) -> None:
        if have < (needed := self.rows_needed(statistics)):
            raise InputError(
                f"Too few kept rows for {self.name}: {have} have weight, and this fit needs at least "
                f"{needed}. Raise tolerance or keep, simulate more, or use rejection."
            )
