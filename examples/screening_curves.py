"""Farrington's (1993) measles estimate, and Ferenci's check of splines on known shapes of VE."""

import numpy as np

from vekit import ScreeningMethodVE, Spline
from vekit.datasets import load_leeds_measles
from vekit.simulate import ScreeningSimulator

data = load_leeds_measles()
print(ScreeningMethodVE(dispersion=1).fit(data.X, data.y).summary())

# As in the source, each age group carries a shape of VE, and each brand a size.
SHAPES = {
    "constant": lambda size, t: size,
    "linear": lambda size, t: 0.3 + size * t,
    "step": lambda size, t: size * (t >= 0.5),
    "wavy": lambda size, t: size * np.cos(4 * np.pi * t),
}
study = ScreeningSimulator(
    ve=lambda X: [SHAPES[age](int(brand) / 10, week / 52) for brand, age, week in X.to_numpy()],
    populations=dict.fromkeys(SHAPES, 1_000_000),
    brands=["2", "4", "5", "6"],
    waves=(0.21, 0.88),
    wave_width=0.06,
    trough=0.015,
).generate(random_state=0)
model = ScreeningMethodVE(smooth=Spline("week"), by=["brand", "age"]).fit(study.X, study.y)
print(model.diagnostics_.round(2))

panels = model.plot()
for ax, (_, truth) in zip(panels, study.truth.groupby(["brand", "age"]), strict=True):
    ax.plot(truth.index.get_level_values("week"), 100 * truth, "k--", linewidth=1)
panels[0].figure.savefig("screening_curves.png")
