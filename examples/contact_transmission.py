"""Efficacy against transmission from contact counts: the published simulation, and households."""

from vekit import ContactVIPE
from vekit.datasets import load_sheba_households
from vekit.simulate import ContactSimulator, round_trip

simulator = ContactSimulator(keep_vaccinated=True)
study = simulator.generate(random_state=1)
print(study.y.groupby([study.X["mv"], study.X["ms"]]).agg(["size", "mean"]).head(6).round(2))

model = ContactVIPE(prevalence=0.3, method="wls").fit(study.X, study.y)
print(f"\n{model.summary()}\n")
model.plot().figure.savefig("contact_transmission.png")

# The source used 100 replicates, and found a mean of 0.7002 with an SD of 0.02.
for method in ("wls", "mle"):
    found = round_trip(model.set_params(method=method), simulator, 10, progress=False).iloc[0]
    print(f"{method}: mean {found['truth'] + found['bias']:.3f}, RMSE {found['rmse']:.3f}")

data = load_sheba_households()
print(f"\n{ContactVIPE(prevalence=1, background=False).fit(data.X, data.y).summary()}")
