"""A run on disk: its configuration, folder, checkpoints and results.

config.py, options.py     from flags and a TOML file to a `Config`
driver.py                 one run, from start to end. Read this first
kinds.py, regression/     what differs between an operator's run and a regression's
folder.py, ownership.py   the folder's files and its lock, and which files may be replaced
takeover.py               when they may be replaced
monitor.py                what happens beside the master: signals, saving, progress
checkpoint.py, result.py  the stored state and the stored outcome
status.py                 a run as another process sees it
files.py, formats.py      whole writes, and versioned reads
"""
