"""The picture of observed and fitted risks, by the number of contacts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vekit._grouping import add_up
from vekit.designs.contacts._model import Contacts
from vekit.regression._inference import OutcomePredictor, Predictor
from vekit.results._fitted import Fitted
from vekit.results.plots._axes import COLOURS, axes, percent_axis, zero_line
from vekit.study._rows import Cells


@dataclass(frozen=True)
class ContactPicture:
    """For each type of contact: the people, and their observed and fitted risk, at each number."""

    tables: list[pd.DataFrame]

    def draw(self, fitted: Fitted, ax: Any) -> Any:
        return plot_contacts(self.tables, ax)


def contact_picture(cells: Cells, contacts: Contacts, predictor: Predictor) -> ContactPicture:
    assert isinstance(predictor, OutcomePredictor)
    fitted = predictor.probability(cells)
    used = (cells.trials > 0) & ~np.isnan(fitted)
    totals = np.array([cells.trials, cells.events, cells.trials * fitted])[:, used]
    tables = []
    for column in contacts.block(cells).dense()[used, :2].T:
        numbers, codes = np.unique(column.round(), return_inverse=True)
        people, observed, expected = add_up(codes, totals)
        columns = {"people": people, "observed": observed / people, "fitted": expected / people}
        tables.append(pd.DataFrame(columns, numbers))
    return ContactPicture(tables)


def plot_contacts(tables: list[pd.DataFrame], ax: Any) -> Any:
    """The risk by each kind of contact, averaged over the other kind. Dots grow with the people."""
    ax = axes(ax)
    most = max(table["people"].to_numpy().max(initial=1) for table in tables)
    names = ("Infected, unvaccinated contacts", "Vaccinated contacts")
    colours, markers = (COLOURS[1], COLOURS[0]), ("o", "s")
    for table, name, colour, marker in zip(tables, names, colours, markers, strict=True):
        ax.plot(table.index, 100 * table["fitted"], color=colour, label=f"{name}: fitted")
        sizes = 6 + 90 * np.sqrt(table["people"] / most)
        ax.scatter(
            table.index,
            100 * table["observed"],
            sizes,
            colour,
            marker=marker,
            alpha=0.6,
            label=f"{name}: observed",
        )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_xlabel("Number of contacts")
    zero_line(ax, "y")
    percent_axis(ax, "y", "Risk of a positive test")
    ax.legend(frameon=False, fontsize="small")
    return ax
