"""The options of the coalescent simulator."""

from typing import Annotated, Literal, Self

from pydantic import Field, FiniteFloat, model_validator

from hpcabc.declaring import Count
from hpcabc.job.validation import Section

Rate = Annotated[FiniteFloat, Field(ge=0, le=1)] | str  # text is a formula of the parameters
RATES = ("mutation_rate", "recombination_rate", "miscall_rate", "ancestral_error_rate")
_OF_SEQUENCES = ("recombination_rate", "callable_length", "locus_length", "loci")
_OF_SNPS = ("thin", "snps", "genealogies")


class Options(Section):
    demes: str
    populations: str | None = None
    project: dict[str, Count] | list[Count] | Count | None = None
    folded: bool = True
    ancestral: Literal["AA", "REF"] | None = None
    ploidy: Count = 2
    singletons: bool = True
    min_frequency: Annotated[float, Field(ge=0, lt=0.5)] = 0
    linkage_distance: Annotated[int, Field(ge=0)] = 10_000
    mask: str | None = None
    miscall_rate: Rate = 0
    ancestral_error_rate: Rate = 0

    mutation_rate: Rate | None = None
    recombination_rate: Rate = 0
    callable_length: Count | None = None
    locus_length: Count | None = None
    loci: Count | None = None

    thin: Count | None = None
    snps: Count | None = None
    genealogies: Count = 10_000

    @property
    def is_sequenced(self) -> bool:
        return self.mutation_rate is not None

    @model_validator(mode="after")
    def _one_kind_of_data(self) -> Self:
        for name in self.model_fields_set & {*(_OF_SNPS if self.is_sequenced else _OF_SEQUENCES)}:
            raise ValueError(
                f"{name} is for unlinked SNPs; remove it, or remove mutation_rate"
                if self.is_sequenced
                else f"{name} is for sequenced loci; add mutation_rate, or remove it"
            )
        if self.mask and (self.callable_length or self.loci):
            raise ValueError("the mask gives the loci and their lengths; remove callable_length and loci")
        if self.folded and (self.ancestral or self.ancestral_error_rate):
            raise ValueError("a folded spectrum needs no ancestral alleles; add folded = false")
        return self
