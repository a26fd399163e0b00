"""Vaccine effectiveness in Ontario, before and after correcting for an imperfect PCR test."""

from vekit import Beta, DiagnosticTest, TestNegativeVE
from vekit.datasets import load_ontario

data = load_ontario()
pcr = DiagnosticTest(
    se_prior=Beta.from_quantiles(0.63, 0.73), sp_prior=Beta.from_median(0.99, lower=0.98)
)

crude = TestNegativeVE(method="wald").fit(data.X, data.y)
corrected = TestNegativeVE(test=pcr).fit(data.X, data.y)
for name, model in [("Uncorrected", crude), ("Corrected", corrected)]:
    lower, upper = model.conf_int().iloc[0]
    print(f"{name} VE: {model.ve_:.1%} (95% interval {lower:.1%} to {upper:.1%})")
print(f"\n{corrected.summary()}")

ax = TestNegativeVE(method="bayes").fit(data.X, data.y).plot()
corrected.plot(ax=ax)
curves, _ = ax.get_legend_handles_labels()
ax.legend(curves, ["Test assumed perfect", "Corrected for the test"], frameon=False)
ax.set_title("mRNA vaccines against symptomatic Covid-19, Ontario")
ax.figure.savefig("ontario_posteriors.png", dpi=150)
print("\nSaved ontario_posteriors.png")
