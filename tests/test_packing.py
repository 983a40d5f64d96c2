import io
import json

import numpy as np
import pytest
from helpers import points_at

from hpcabc.packing import pack, unpack
from hpcabc.regression.linear import fit_linear
from hpcabc.rows import Sample


def test_records_within_records_come_back_whole():
    x, context = np.arange(12.0).reshape(6, 2) ** 2, object()
    line, sample = fit_linear(x, x[:, ::-1], np.ones(6)), points_at(x, np.ones(3, np.float32))
    plain = {"list": [1, None, "tuple"], 2: (np.inf, np.int64(3), True)}
    found = unpack(pack([line, sample, plain, context], [context]), ["another"])
    np.testing.assert_array_equal(found[0](x), line(x))
    assert (type(found[1]), found[1].statistics.dtype) == (Sample, np.float32)
    assert found[2:] == [plain, "another"]


@pytest.mark.parametrize("value", [len, np.array([None]), {1, 2}])
def test_what_would_need_pickle_is_refused(value):
    with pytest.raises((TypeError, ValueError)):
        pack([value])


@pytest.mark.parametrize("name", [("subprocess", "Popen"), ("hpcabc.packing", "pack"), ("this", "s")])
def test_a_file_can_name_nothing_but_our_records(name, capsys):
    description = json.dumps({"record": [*name, {}]}).encode()
    np.savez(content := io.BytesIO(), description=np.frombuffer(description, np.uint8))
    with pytest.raises((KeyError, ValueError)):
        unpack(content.getvalue())
    assert not capsys.readouterr().out  # importing `this` would print
