"""What every reader must do. One that is listed in the registry is tested here, and needs a sample."""

import struct

import numpy as np
import pandas as pd
import pytest
import rdata

from hpcabc import InputError
from hpcabc.formats.opening import open_sheet
from hpcabc.formats.readers import READERS

FRAME = pd.DataFrame(np.random.default_rng(1).integers(1, 999, (30, 3)) / 8, columns=["p_a", "s_b", "s_c"])
SPECTRA = FRAME.set_axis(["d0_0", "d0_1", "d0_2"], axis=1)
DIYABC_HEADER = """data.mss
1 parameters and 2 summary statistics

1 scenarios: 2
scenario 1 [1] (1)
p_a
0 sample 1

historical parameters priors (1,0)
p_a N UN[0,200,0.0,0.0]
DRAW UNTIL

scenario p_a s_b s_c
"""


def write_diyabc(path):
    path.with_name("headerRF.txt").write_text(DIYABC_HEADER)
    rows = [struct.pack("<i3f", 1, *row) for row in FRAME.to_numpy()]
    path.write_bytes(b"".join([struct.pack("<5i", len(rows), 1, len(rows), 1, 2), *rows]))


SAMPLES = {
    "text": lambda path: FRAME.to_csv(path, index=False),
    "abctoolbox": lambda path: FRAME.to_csv(path, sep="\t", index_label="Sim"),
    "msabc": lambda path: FRAME.to_csv(path, sep="\t", index=False),
    "diyabc": write_diyabc,
    "r": lambda path: rdata.write_rds(path, FRAME),
    "fastsimcoal": lambda path: path.write_text("30 observations\n" + SPECTRA.to_csv(sep="\t", index=False)),
    "excel": lambda path: FRAME.to_excel(path, index=False),
    "parquet": FRAME.to_parquet,
    "numpy": lambda path: np.save(path, FRAME.to_records(index=False)),
}
pytestmark = pytest.mark.parametrize("name", READERS)


@pytest.fixture
def path(tmp_path, name):
    path = tmp_path / f"table{next(iter(READERS[name].suffixes), '.txt')}"
    SAMPLES[name](path)
    return path


def read(path, name):
    sheet = open_sheet(path, name)
    places = [place for place, title in enumerate(sheet.names) if title and title != sheet.model_column]
    numbers = np.vstack([numbers for numbers, _ in sheet.read(places, None)])
    return pd.DataFrame(numbers.astype(float), columns=[sheet.names[place] for place in places])


def test_its_sample_reads_the_same_named_or_detected(path, name):
    for given in (name, None):
        pd.testing.assert_frame_equal(read(path, given), SPECTRA if name == "fastsimcoal" else FRAME)


@pytest.mark.parametrize("content", [None, b"", bytes(range(256)) * 4], ids=["absent", "empty", "garbage"])
def test_a_file_that_cannot_be_read_is_refused_by_name(path, name, content):
    path.unlink() if content is None else path.write_bytes(content)
    with pytest.raises(InputError, match=path.name):
        read(path, name)
