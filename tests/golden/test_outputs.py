import json

import pytest
import scipy
from numpy.lib import NumpyVersion

from tests.golden.outputs import STORED, differences, fits, outputs

FITS = fits()


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_no_number_has_moved(name):
    found = outputs(*FITS[name])
    stored, tolerance = json.loads(STORED.read_text())[name], 1e-4
    if "posterior_" in found:
        tolerance = 5e-3  # another machine's rounding can change where an integration stops
        if NumpyVersion(scipy.__version__) < "1.14.0":
            # With the oldest dependencies, a posterior's coefficients differ by up to about 0.01.
            found.pop("coefficients_", None)
            stored.pop("coefficients_", None)
    assert not differences(found, stored, tolerance)
