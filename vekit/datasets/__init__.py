"""Published counts, each with its citation.

Every loader returns a ``Bunch`` with ``X`` and ``y`` ready for an estimator, a ``description``
and a ``citation``. ``y`` has two columns of counts: events and non-events.

>>> from vekit import TestNegativeVE
>>> data = load_ontario()
>>> round(TestNegativeVE().fit(data.X, data.y).ve_, 3)
0.927
"""

from vekit.datasets._published import (
    load_covid_trials,
    load_fagerland,
    load_hpv_one_dose,
    load_israel_influenza,
    load_leeds_measles,
    load_ontario,
    load_pfizer_person_time,
    load_rotarix,
    load_sheba_households,
    load_us_influenza,
)

__all__ = [
    "load_covid_trials",
    "load_fagerland",
    "load_hpv_one_dose",
    "load_israel_influenza",
    "load_leeds_measles",
    "load_ontario",
    "load_pfizer_person_time",
    "load_rotarix",
    "load_sheba_households",
    "load_us_influenza",
]
