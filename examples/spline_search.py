"""A pipeline that chooses its spline by cross-validation on blocks of weeks."""

import pandas as pd
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from vekit import ScreeningMethodVE, Spline, TimeBlockKFold
from vekit.simulate import ScreeningSimulator


def from_percent(X):
    return X.assign(coverage=X["coverage_percent"] / 100)


study = ScreeningSimulator(shape="wavy", trough=0.2).generate(random_state=0)
X = study.X[["age", "week"]].assign(coverage_percent=100 * study.X["coverage"])

steps = [
    ("tidy", FunctionTransformer(from_percent)),
    ("ve", ScreeningMethodVE(smooth=Spline("week"), by="age")),
]
grid = {"ve__smooth__k": [4, 8, 16], "ve__smooth__basis": ["tp", "ps"]}
search = GridSearchCV(Pipeline(steps), grid, cv=TimeBlockKFold("week")).fit(X, study.y)

scores = pd.DataFrame(search.cv_results_["params"]).assign(
    score=search.cv_results_["mean_test_score"]
)
print(scores.sort_values("score", ascending=False).to_string(index=False))
search.best_estimator_["ve"].plot()[0].figure.savefig("spline_search.png")
