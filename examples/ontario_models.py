"""The three models of Eusebi et al. (2022) for a test-negative study in Ontario."""

import pandas as pd
from matplotlib import pyplot

from vekit import Beta, DiagnosticTest, TestNegativeVE
from vekit.datasets import load_ontario

data = load_ontario()
tests = {
    "Perfect test": None,
    "Kostoulas et al.": DiagnosticTest(Beta(226.16, 105.93), Beta(606.34, 6.45)),
    # The source's prose swaps these two priors; its code and results have them this way.
    "Stærk-Østergaard et al.": DiagnosticTest(Beta(168.66, 6.84), Beta(3040.61, 3.64)),
}
rows = {}
_, ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
for name, test in tests.items():
    model = TestNegativeVE(test=test, method="bayes").fit(data.X, data.y)
    rows[name] = model.posterior_.median().to_dict() | model.conf_int(kind="hpd").iloc[0].to_dict()
    model.plot(ax=ax)
print("Posterior medians, and the 95% HPD interval of VE, in percent")
print((100 * pd.DataFrame(rows)).round(1))
ax.legend(ax.get_legend_handles_labels()[0], list(tests), frameon=False)
ax.figure.savefig("ontario_models.png")
