"""The test-negative design with any learner, by a doubly robust estimator."""
