"""The calibration page's tables and figure, from the stored rows."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import pyplot

HERE = Path(__file__).parent
DOCS = HERE.parent.parent / "docs"
LOWEST = 82
EXACT = ("exact",)
# The studies of one table, with what goes before each one's designs.
DEPENDENCE = {
    "weights": "Regression: ",
    "weighted_cohorts": "Cohort: ",
    "weighted_robust": "Doubly robust: ",
    "matched_negative": "Matched: ",
    "imputations": "Imputed: ",
}
COLOURS = {
    "perfect": "#000000",
    "fixed": "#0072B2",
    "uncertain": "#D55E00",
    "differential": "#009E73",
    "custom": "#CC79A7",
}


def markdown(table):
    rows = [table.columns, ["---"] * table.shape[1], *table.to_numpy()]
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def percent(value):
    return f"{100 * value:.1f}"


def short(rows):
    """Coverage below its target by more than three Monte Carlo errors, among so many rows."""
    target = np.where(rows["method"].isin(EXACT), 0.95, 0.93)
    return rows["coverage"] < target - 3 * np.sqrt(target * (1 - target) / rows["replicates"])


def cell(row):
    figures = (
        f"{percent(row.coverage)} ({100 * row.median_bias:+.1f}; {100 * row.median_width:.0f})"
    )
    return f"**{figures}**" if row.coverage < 0.93 or abs(row.median_bias) > 0.02 else figures


def realistic_table(rows):
    link = rows["estimator"].map({"TestNegativeVE": ", logit", "MisclassifiedVE": ", log"})
    table = rows.assign(
        Design=rows["design"] + link.where(rows["ve"] != "other", "").fillna(""),
        column=rows["test"].str.capitalize()
        + (", VE " + rows["ve"]).where(rows["ve"].isin(["0.5", "0.95"]), ""),
        cell=list(map(cell, rows.itertuples())),
    )
    columns = ["Perfect", "Fixed", "Uncertain", "Uncertain, VE 0.5", "Uncertain, VE 0.95"]
    table = table.pivot(index="Design", columns="column", values="cell").loc[
        table["Design"].unique(), columns
    ]
    return table.fillna("").reset_index()


def designs_table(rows):
    """Where over 5% of fits found a conflict with the prior, that share is shown too."""
    conflict = rows.get("conflict", pd.Series(0, rows.index))
    table = rows.assign(
        Design=rows["design"].str[0].str.upper() + rows["design"].str[1:],
        test=rows["test"].str[0].str.upper() + rows["test"].str[1:],
        cell=list(map(cell, rows.itertuples()))
        + conflict.map(" [{:.0%}]".format).where(conflict > 0.05, ""),
    )
    cells = table.groupby(["Design", "test"], sort=False)["cell"].first().unstack(sort=False)
    fullest = table[table["test"] == table["test"].value_counts().idxmax()]
    order = pd.concat([fullest, table])["Design"].unique()
    return cells.loc[order, table["test"].unique()].fillna("").reset_index()


def sampled_table(rows):
    """With a column for each test, and another where the fit is given `n_tests`."""
    sampled = rows["setting"].map({"exact": "", "n_tests": ", `n_tests`"})
    return designs_table(rows.assign(test=rows["test"] + sampled))


def misfit_table(rows):
    return designs_table(rows.assign(test=rows["setting"]))


def crossed_table(rows):
    def line(group):
        tested = group[group["test"] != "perfect"]
        return pd.Series(
            {
                "Rows": len(group),
                "Median coverage": percent(group["coverage"].median()),
                "Lowest": percent(group["coverage"].min()),
                "Rows short": short(group).sum(),
                "Bias": percent(tested["median_bias"].abs().mean()),
                "Uncorrected bias": percent(tested["uncorrected_median_bias"].abs().mean()),
                "Failures": int(group["failures"].sum()),
            }
        )

    groups = rows.groupby(
        [rows["estimator"].rename("Estimator"), rows["method"].rename("Method")], sort=False
    )
    return groups[list(rows)].apply(line).reset_index()


def curves_table(rows):
    cells = (
        rows["coverage"].map(percent)
        + " ("
        + (100 * rows["median_width"]).round().astype(int).astype(str)
        + ")"
    )
    table = (
        rows.assign(cell=cells)
        .groupby(["question", "setting", "shape"], sort=False)["cell"]
        .first()
    )
    return table.unstack(sort=False).fillna("").reset_index().rename(columns=str.capitalize)


def contacts_table(rows):
    deviation = np.sqrt(rows["rmse"] ** 2 - rows["bias"] ** 2)
    columns = {
        "Method": rows["method"],
        "Mean": (0.7 + rows["bias"]).round(4),
        "SD": deviation.round(4),
    }
    return pd.DataFrame(columns | {"Coverage": rows["coverage"].map(percent)})


def pooling_table(rows):
    table = rows.assign(
        Test=rows["test"].str.capitalize(),
        Sparse=(100 * rows["sparse"]).map("{:.0f}%".format),
        Tau=rows["tau"],
        column=rows["sites"].map("{} sites".format),
        cell=list(map(cell, rows.itertuples())),
    )
    cells = table.groupby(["Test", "Sparse", "Tau", "column"], sort=False)["cell"].first()
    return cells.unstack(sort=False).reset_index()


def clean_table(rows):
    codes = rows["codes"].fillna("").str.replace(r"([a-z_]+)", r"`\1`", regex=True)
    table = rows.assign(
        Design=rows["design"],
        test=rows["test"].str.capitalize(),
        cell=rows["warned"].astype(str) + (" (" + codes + ")").where(codes != "", ""),
    )
    cells = table.groupby(["Design", "test"], sort=False)["cell"].first()
    return cells.unstack(sort=False).reset_index()


def figure(rows):
    line, names = pd.factorize(rows["estimator"] + ", " + rows["method"])
    _, ax = pyplot.subplots(figsize=(9, 6.5), layout="constrained")
    for offset, (test, colour) in enumerate(COLOURS.items()):
        for size, marker in (("small", "x"), ("large", "o")):
            chosen = (rows["test"] == test) & (rows["size"] == size)
            x, y = (
                np.maximum(100 * rows["coverage"][chosen], LOWEST),
                line[chosen] + 0.14 * (offset - 2),
            )
            ax.plot(x, y, marker, color=colour, markersize=3.5, alpha=0.7, label=f"{test}, {size}")
    ax.axvline(95, color="grey", linewidth=0.8)
    ax.axvline(93, color="grey", linewidth=0.8, linestyle=":", label="93%")
    ax.set_yticks(range(len(names)), names)
    ax.set(
        xlabel=f"Coverage of 95% intervals, % (below {LOWEST} drawn at {LOWEST})",
        ylim=(len(names) - 0.5, -0.5),
    )
    ax.figure.legend(
        title="Test, study", loc="outside right upper", fontsize="small", frameon=False
    )
    ax.figure.savefig(DOCS / "images" / "calibration.png", dpi=100)


def stored_rows(name):
    if name != "dependence":
        return pd.read_csv(HERE / f"{name}.csv")
    parts = [
        stored_rows(study).assign(design=lambda rows, lead=lead: lead + rows["design"])
        for study, lead in DEPENDENCE.items()
    ]
    return pd.concat(parts, ignore_index=True)


def write():
    page = (DOCS / "calibration.md").read_text("utf-8")
    for name, make in (
        ("realistic", realistic_table),
        ("misfit", misfit_table),
        ("positivity", sampled_table),
        ("crossed", crossed_table),
        ("curves", curves_table),
        ("contacts", contacts_table),
        ("pooling", pooling_table),
        ("sets", sampled_table),
        ("robust", designs_table),
        ("dependence", designs_table),
        ("clean", clean_table),
    ):
        rows = stored_rows(name).dropna(subset="replicates")
        page = re.sub(
            rf"(<!-- {name} -->\n).*?(<!-- end -->)",
            rf"\1\n{markdown(make(rows))}\n\n\2",
            page,
            flags=re.S,
        )
        if name == "crossed":
            figure(rows)
    (DOCS / "calibration.md").write_text(page, "utf-8")
