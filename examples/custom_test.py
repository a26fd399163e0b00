"""A model of test accuracy of your own: sensitivity that fades with the days since onset."""

import numpy as np

from vekit import AccuracyModel, Beta, Spline, TestNegativeVE
from vekit.simulate import TestNegativeSimulator


class FadingSensitivity(AccuracyModel):
    n_parameters = 1
    columns = ("days_since_onset",)

    def __init__(self, fade_days=30):
        self.fade_days = fade_days

    def accuracy(self, u, X):
        peak = Beta(90, 10).ppf(u)
        return peak * np.exp(-X["days_since_onset"].to_numpy() / self.fade_days), 0.99


test = FadingSensitivity(fade_days=15)
study = TestNegativeSimulator(
    n_people=60_000, ve=lambda days: 0.4 + 0.5 * np.exp(-days / 120), confounding=0.5, test=test
).generate(random_state=0)

model = TestNegativeVE(test=test, covariates="age_group", smooth=Spline("days_since_dose"))
print(model.fit(study.X, study.y).summary())
ax = model.plot()
ax.plot(100 * study.truth, "k--", label="Truth")
ax.legend(frameon=False)
ax.figure.savefig("custom_test.png")
