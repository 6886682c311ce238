"""From a description of a model to the fitted one, for the command, the estimators and Dask alike.

spec.py       what to fit. Each door turns its own options into a `ModelSpec`
program.py    the one program: survey the shards, plan, make the folds, fit
planning.py   the `Plan`, from the spec and the survey's summary, with the help of
targets.py    the classes and their weights (labels.py reads them as users type them), and
features.py   the options that have a value for each feature
folds.py      the folds of cross-validation, and the choice of a penalty
fitted.py     the fitted model, and what it predicts
scores.py     how well it predicts
"""
