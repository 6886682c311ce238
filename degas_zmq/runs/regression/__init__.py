"""A regression as a run with a folder, and that run's files.

spec.py turns the options into what `model/` fits, and run.py ties that fit to the folder.
model_file.py and path.py store the answer, and prediction_files.py writes what `predict` finds.
"""
