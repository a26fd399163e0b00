"""Risks by the number of contacts."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vekit._grouping import add_up
from vekit.designs.contacts._model import Contacts
from vekit.regression._inference import OutcomePredictor, Predictor
from vekit.results._fitted import Fitted
from vekit.study._rows import Cells


@dataclass(frozen=True)
class ContactPicture:
    """For each type of contact: the people, and their observed and fitted risk, at each number."""

    tables: list[pd.DataFrame]

    def draw(self, fitted: Fitted, ax: Any) -> Any:
        from vekit.results.plots._density import plot_contacts

        return plot_contacts(self.tables, ax)


def contact_picture(cells: Cells, contacts: Contacts, predictor: Predictor) -> ContactPicture:
    assert isinstance(predictor, OutcomePredictor)
    fitted = predictor.probability(cells)
    tables, used = [], (cells.trials > 0) & ~np.isnan(fitted)
    totals = np.array([cells.trials, cells.events, cells.trials * fitted])[:, used]
    for column in contacts.block(cells).dense()[used, :2].T:
        numbers, codes = np.unique(column.round(), return_inverse=True)
        people, observed, expected = add_up(codes, totals)
        columns = {"people": people, "observed": observed / people, "fitted": expected / people}
        tables.append(pd.DataFrame(columns, numbers))
    return ContactPicture(tables)
