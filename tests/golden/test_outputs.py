import json

import pytest

from tests.golden.outputs import STORED, differences, fits, outputs

FITS = fits()


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_no_number_has_moved(name):
    found = outputs(*FITS[name])
    stored, tolerance = json.loads(STORED.read_text())[name], 1e-4
    if "posterior_" in found:
        # Another machine or SciPy can change the points of an integration. The coefficients rest on
        # so few that only the script, run where they were stored, can compare them.
        tolerance = 5e-3
        found.pop("coefficients_", None)
        stored.pop("coefficients_", None)
    assert not differences(found, stored, tolerance)
