"""The test-negative design with any learner, by a doubly robust estimator.

_estimator              `DoublyRobustVE`
_crossfit               assigns folds, and predicts each fold from the others
_learners               what a learner must do, and the adapter for scikit-learn classifiers
_additive               the default learner, a penalised additive logistic model
_weighting              probability weights, as the folds, the learners and the checks take them
_influence              each level's one-step estimate and its variance, from the predictions
_ratios                 intervals and posteriors for the ratios of those estimates
_checks                 overlap, weights and calibration, and the table ``diagnostics_``
_residual_confounding   the check for patterns that both models miss
_plot                   the picture of overlap
"""
