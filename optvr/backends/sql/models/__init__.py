"""The default learner's fitted models as SQL, so that a warehouse can apply them to its rows."""
