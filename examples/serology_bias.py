"""How an imperfect serology test biases a trial's VE towards zero, and its correction."""

import numpy as np
import pandas as pd
from matplotlib import pyplot

from vekit import DiagnosticTest, MisclassifiedVE
from vekit.planning import apparent_ve

rows = []
for accuracy in (0.99, 0.999):
    test = DiagnosticTest(accuracy, accuracy)
    for ve in (0.5, 0.75, 0.95):
        for prevalence in (0.005, 0.01):
            vaccinated, control = 15_000 * test.apparent([(1 - ve) * prevalence, prevalence])
            model = MisclassifiedVE(test=test).fit_counts((vaccinated, 15_000), (control, 15_000))
            rows.append([accuracy, prevalence, ve, apparent_ve(ve, prevalence, test), model.ve_])
table = pd.DataFrame(rows, columns=["se and sp", "prevalence", "true", "apparent", "corrected"])
table[["true", "apparent", "corrected"]] *= 100
print(table.round({"apparent": 1, "corrected": 1}).to_string(index=False))

prevalence = np.geomspace(0.001, 0.1)
_, ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
for accuracy, colour in ((0.99, "#D55E00"), (0.999, "#0072B2")):
    seen = apparent_ve(0.75, prevalence, DiagnosticTest(accuracy, accuracy))
    ax.semilogx(100 * prevalence, 100 * seen, color=colour, label=f"se and sp {accuracy}")
ax.axhline(75, color="black", linestyle="--", label="True VE")
ax.set(xlabel="True risk in the control arm, %", ylabel="Apparent VE, %", ylim=(0, 100))
ax.legend(frameon=False)
ax.figure.savefig("serology_bias.png")
