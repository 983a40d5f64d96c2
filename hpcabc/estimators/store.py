"""An estimator's folder: a description that people can read, and the arrays."""

import hashlib
import json
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcabc.cautions import Caution
from hpcabc.densities.axes import Axis
from hpcabc.densities.mixture import Mixture
from hpcabc.diagnostics.fit import GoodnessOfFit
from hpcabc.diagnostics.prior_predictive import PriorPredictive, Region
from hpcabc.diagnostics.raw_fit import RawGoodness
from hpcabc.diagnostics.tails import Extent, RangeCheck
from hpcabc.errors import InputError
from hpcabc.estimators import ARRAYS, DESCRIPTION, PARAMETERS, is_estimator
from hpcabc.estimators.contents import Contents, Network, RawSummary
from hpcabc.files import digest, flush_to_disk, publishing, remove
from hpcabc.fitting.misfits import FitCheck, PlainCheck, RawCheck
from hpcabc.methods.auto.amortised import Amortised
from hpcabc.packing import pack, unpack
from hpcabc.priors.point_masses import PointMasses
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.raw_data import Layout, RawArray, RawData, Records
from hpcabc.regression.ensemble import Ensemble
from hpcabc.regression.linear import LinearFit
from hpcabc.summaries.compression import Compression
from hpcabc.summaries.distance import Metric, Projection
from hpcabc.summaries.features import Features
from hpcabc.summaries.gaps import GapCoding
from hpcabc.summaries.learned_summary import LearnedSummary
from hpcabc.summaries.pooling import Pooling
from hpcabc.summaries.raw_gaps import RawGaps
from hpcabc.summaries.scaling import InputScaling
from hpcabc.table.header import check_version

FORMAT_VERSION = 1
# All the records that a store may hold. A class may be renamed, but its name here and its fields may not.
_KINDS: dict[str, type] = {
    "contents": Contents,
    "network": Network,
    "amortised fit": Amortised,
    "mixture": Mixture,
    "axis": Axis,
    "point masses": PointMasses,
    "features": Features,
    "scaling": InputScaling,
    "linear fit": LinearFit,
    "metric": Metric,
    "projection": Projection,
    "compression": Compression,
    "gap coding": GapCoding,
    "extent": Extent,
    "range check": RangeCheck,
    "check of fit": FitCheck,
    "plain check": PlainCheck,
    "goodness of fit": GoodnessOfFit,
    "prior predictive": PriorPredictive,
    "regions": Region,
    "warning": Caution,
    "raw summary": RawSummary,
    "learned summary": LearnedSummary,
    "pooling": Pooling,
    "ensemble": Ensemble,
    "layout": Layout,
    "raw array": RawArray,
    "raw gaps": RawGaps,
    "raw data": RawData,
    "records": Records,
    "raw check": RawCheck,
    "raw goodness of fit": RawGoodness,
}


def _checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _networks(contents: Contents) -> Iterator[Network]:
    return filter(None, (contents.whole, contents.gapped))


def save(contents: Contents, path: Path, made_from: str) -> None:
    """`made_from` is a fingerprint of the table and the options."""
    spaces = [network.space for network in _networks(contents)]
    files = {
        PARAMETERS: pack([space.stored() for space in spaces], kinds=_KINDS),
        ARRAYS: pack(replace(contents, settings={}), spaces, _KINDS),
    }
    description = {
        "format_version": FORMAT_VERSION,
        "parameter_names": contents.whole.space.shown,
        "settings": contents.settings,
        "made_from": made_from,
        "sha256": {name: _checksum(content) for name, content in files.items()},
    }
    description = json.loads(json.dumps(description))
    files[DESCRIPTION] = (
        json.dumps(description | {"checksum": digest(description)}, indent=1).encode() + b"\n"
    )
    with publishing(path) as private:
        private.mkdir(parents=True)
        for name, content in files.items():
            (private / name).write_bytes(content)
            flush_to_disk(private / name)
        remove(path)


def _damaged(path: Path, cause: object) -> InputError:
    return InputError(f"The estimator in {path} is damaged ({cause}). Copy it again, or train it anew.")


def describe(path: Path) -> dict[str, Any]:
    if not is_estimator(path):
        raise InputError(f"{path} holds no estimator. Check the path, or make one with `hpcabc train`.")
    try:
        description = dict(json.loads((path / DESCRIPTION).read_bytes()))
        check_version(description["format_version"], FORMAT_VERSION, path)
    except InputError:
        raise
    except (FileNotFoundError, ValueError, TypeError, KeyError, RecursionError):
        raise _damaged(path, f"{DESCRIPTION} is missing or cannot be read") from None
    if description.pop("checksum", None) != (found := digest(description)):
        raise _damaged(path, f"{DESCRIPTION} does not match its checksum")
    return description | {"checksum": found}


def load(path: Path) -> Contents:
    description, files = describe(path), {}
    for name in (PARAMETERS, ARRAYS):
        if not (path / name).is_file():
            raise _damaged(path, f"{name} is missing")
        if _checksum(content := (path / name).read_bytes()) != description["sha256"][name]:
            raise _damaged(path, f"{name} does not match its checksum")
        files[name] = content
    try:
        spaces = list(map(ParameterSpace.from_stored, unpack(files[PARAMETERS], kinds=_KINDS)))
        return replace(unpack(files[ARRAYS], spaces, _KINDS), settings=description["settings"])
    except (ValueError, TypeError, KeyError, AttributeError, zipfile.BadZipFile) as error:
        raise _damaged(path, f"its arrays are not those of an estimator: {error!r}") from None
