"""The works that a methods paragraph can cite."""

from dataclasses import dataclass

from hpcabc.results.paper.latex import escape


@dataclass(frozen=True)
class Work:
    authors: str  # as BibTeX has them
    year: int
    title: str
    place: str
    volume: int | None = None
    pages: str = ""
    kind: str = "article"
    publisher: str = ""

    @property
    def _names(self) -> list[str]:
        return self.authors.split(" and ")

    @property
    def in_text(self) -> str:
        surnames = [name.partition(",")[0] for name in self._names]
        return f"{' and '.join(surnames) if len(surnames) < 3 else surnames[0] + ' et al.'} {self.year}"

    @property
    def in_list(self) -> str:
        where = self.place + f" {self.volume}" * bool(self.volume) + f": {self.pages}" * bool(self.pages)
        names = "; ".join(self._names).replace("; others", " et al.")
        return f"{names} ({self.year}). {self.title}. {where}."

    def bibtex(self, key: str) -> str:
        fields = {
            "author": escape(self.authors),
            "title": f"{{{escape(self.title)}}}",
            "journal" if self.kind == "article" else "booktitle": self.place,
            "publisher": self.publisher,
            "year": self.year,
            "volume": self.volume,
            "pages": self.pages.replace("-", "--"),
        }
        lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items() if value)
        return f"@{self.kind}{{{key},\n{lines}}}\n"


_NEURIPS = "Advances in Neural Information Processing Systems"
WORKS = {
    "Baumdicker2022": Work(
        "Baumdicker, F. and Bisschop, G. and Goldstein, D. and others",
        2022,
        "Efficient ancestry and mutation simulation with msprime 1.0",
        "Genetics",
        220,
        "iyab229",
    ),
    "Beaumont2002": Work(
        "Beaumont, M. A. and Zhang, W. and Balding, D. J.",
        2002,
        "Approximate Bayesian computation in population genetics",
        "Genetics",
        162,
        "2025-2035",
    ),
    "Beaumont2008": Work(
        "Beaumont, M. A.",
        2008,
        "Joint determination of topology, divergence time, and immigration in population trees",
        "Simulations, Genetics and Human Prehistory",
        pages="135-154",
        kind="incollection",
        publisher="McDonald Institute for Archaeological Research",
    ),
    "Blum2010": Work(
        "Blum, M. G. B. and François, O.",
        2010,
        "Non-linear regression models for Approximate Bayesian Computation",
        "Statistics and Computing",
        20,
        "63-73",
    ),
    "Blum2013": Work(
        "Blum, M. G. B. and Nunes, M. A. and Prangle, D. and Sisson, S. A.",
        2013,
        "A comparative review of dimension reduction methods in approximate Bayesian computation",
        "Statistical Science",
        28,
        "189-208",
    ),
    "Durkan2019": Work(
        "Durkan, C. and Bekasov, A. and Murray, I. and Papamakarios, G.",
        2019,
        "Neural spline flows",
        _NEURIPS,
        32,
        kind="inproceedings",
    ),
    "Fearnhead2012": Work(
        "Fearnhead, P. and Prangle, D.",
        2012,
        "Constructing summary statistics for approximate Bayesian computation: "
        "semi-automatic approximate Bayesian computation",
        "Journal of the Royal Statistical Society, Series B",
        74,
        "419-474",
    ),
    "Gower2022": Work(
        "Gower, G. and Ragsdale, A. P. and Bisschop, G. and others",
        2022,
        "Demes: a standard format for demographic models",
        "Genetics",
        222,
        "iyac131",
    ),
    "Papamakarios2016": Work(
        "Papamakarios, G. and Murray, I.",
        2016,
        "Fast ε-free inference of simulation models with Bayesian conditional density estimation",
        _NEURIPS,
        29,
        kind="inproceedings",
    ),
    "Papamakarios2019": Work(
        "Papamakarios, G. and Sterratt, D. and Murray, I.",
        2019,
        "Sequential neural likelihood: fast likelihood-free inference with autoregressive flows",
        "Proceedings of Machine Learning Research",
        89,
        "837-848",
    ),
    "Prangle2014": Work(
        "Prangle, D. and Blum, M. G. B. and Popovic, G. and Sisson, S. A.",
        2014,
        "Diagnostic tools for approximate Bayesian computation using the coverage property",
        "Australian and New Zealand Journal of Statistics",
        56,
        "309-329",
    ),
    "Pritchard1999": Work(
        "Pritchard, J. K. and Seielstad, M. T. and Perez-Lezaun, A. and Feldman, M. W.",
        1999,
        "Population growth of human Y chromosomes: a study of Y chromosome microsatellites",
        "Molecular Biology and Evolution",
        16,
        "1791-1798",
    ),
    "Scholkopf2001": Work(
        "Schölkopf, B. and Platt, J. C. and Shawe-Taylor, J. and Smola, A. J. and Williamson, R. C.",
        2001,
        "Estimating the support of a high-dimensional distribution",
        "Neural Computation",
        13,
        "1443-1471",
    ),
}


class Citations:
    """Cites the names in braces in our own sentences, and lists the works. Users' text must not pass here."""

    def __init__(self) -> None:
        self.cited: dict[str, Work] = {}

    def __getitem__(self, key: str) -> str:
        self.cited = dict(sorted((self.cited | {key: WORKS[key]}).items()))
        return f"({WORKS[key].in_text})"

    def __call__(self, sentence: str) -> str:
        return sentence.format_map(self)
