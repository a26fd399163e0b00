import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from tests.helpers import ONTARIO, quietly
from vekit import Beta, DiagnosticTest, TestNegativeVE, pool

PCR = DiagnosticTest(Beta(226.16, 105.93), Beta(606.34, 6.45))


def by_site(sites, **settings):
    X = pd.DataFrame({"site": np.repeat(sites, 2), "vaccinated": np.tile([1, 0], len(sites))})
    y = np.tile([[10, 90], [30, 70]], (len(sites), 1))
    y[0, 0], y[3, 0] = 0, 0
    with quietly():
        return TestNegativeVE(by="site", **settings).fit(X, y)


def test_summary_says_what_was_done():
    model = TestNegativeVE(test=PCR).fit_counts(**ONTARIO)
    text = str(model.summary())
    for words in ("96.4%", "93.6% to 99.0%", "92.7%", "bayes", "Beta(226.16, 105.93)", "57/3,874"):
        assert words in text
    narrow = model.summary(alpha=0.2)
    assert "80% interval" in str(narrow)
    assert_allclose(narrow.to_frame()[["lower", "upper"]], model.conf_int(alpha=0.2))


def test_long_labels_that_differ_in_the_middle_can_be_told_apart():
    names = [
        f"University Hospital of {side} Tees, emergency department" for side in ("North", "South")
    ]
    assert all(name in str(by_site(names).summary()).splitlines() for name in names)


def test_summaries_stay_narrow_and_short():
    model = by_site([f"{'a very long name ' * 8}{number}" for number in range(2000)], method="wald")
    lines = str(model.summary()).splitlines()
    assert max(map(len, lines)) <= 80
    assert len(lines) < 60
    assert len(model.summary().to_frame()) == 2000


@pytest.mark.parametrize("method", ["profile", "bayes"])
def test_labels_stay_text(method):
    model = by_site(["<b>bold</b>", r"$\bad{$", "_hidden"], method=method)
    page = model.summary()._repr_html_()
    assert "<b>" not in page
    assert "&lt;b&gt;bold" in page
    ax = model.plot()
    ax.figure.canvas.draw()
    assert sum("_hidden" in text.get_text() for text in ax.get_yticklabels()) == 1


def test_the_forest_plot_shows_percent_and_zero():
    _, ax = pyplot.subplots()
    assert by_site(list("abc")).plot(ax=ax) is ax
    assert ax.lines[0].get_xdata()[2] == pytest.approx(100 * (1 - 10 * 70 / (30 * 90)))
    assert ax.get_xlim()[0] < 0 < ax.get_xlim()[1]
    assert ax.xaxis.get_major_formatter()(50) == "50%"


@pytest.mark.parametrize("size", [3, 40])
def test_a_forest_plots_columns_lie_within_the_figure_and_apart(size):
    with quietly():
        found = pool(by_site([f"<i>$ {'a long name ' * 6}{number}" for number in range(size)]))
    ax = found.plot()
    ax.figure.canvas.draw()
    texts = [text for text in (*ax.texts, *ax.get_yticklabels()) if text.get_text()]
    assert {"0/90", "Pooled", "Prediction"} <= {text.get_text() for text in texts}
    assert any(text.get_text().startswith("\u2212\u221e (") for text in texts)
    boxes = [text.get_window_extent() for text in texts] + [ax.get_window_extent()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(ax.figure.bbox.contains(*corner) for box in boxes for corner in box.corners())
    assert len(ax.patches) == 1
    assert any(line.get_marker() == "<" and len(line.get_xdata()) for line in ax.lines)
    assert "<i>" not in found.summary()._repr_html_()


def test_the_posterior_plot_is_a_density_of_ve():
    x, density = TestNegativeVE(test=PCR).fit_counts(**ONTARIO).plot().lines[0].get_data()
    assert density.sum() * (x[1] - x[0]) == pytest.approx(1, abs=0.01)
    assert np.average(x, weights=density) == pytest.approx(96.384, abs=0.05)  # the printed mean


def test_plot_names_the_extra_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"vekit\[plot\]"):
        TestNegativeVE().fit_counts(**ONTARIO).plot()
