import json

import pytest

from tests.golden.outputs import STORED, differences, fits, outputs

FITS = fits()


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_no_number_has_moved(name):
    found = outputs(*FITS[name])
    # Another machine's rounding can change where an adaptive integration stops.
    tolerance = 5e-3 if "posterior_" in found else 1e-4
    assert not differences(found, json.loads(STORED.read_text())[name], tolerance)
