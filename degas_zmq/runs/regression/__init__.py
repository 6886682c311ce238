"""A regression as a run: its labels, folds and path, the model file, and prediction.

To fit, run.py has planning.py turn the options into a `Plan`, with targets.py for the labels,
features.py for the options by feature, and path.py and folds.py for many penalties. model.py
stores the answer. To predict, prediction.py applies it, prediction_files.py writes the table, and
scores.py sums the score.
"""
