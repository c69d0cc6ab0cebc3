# logger=FILE.py:Name or package.module:Name: a Lightning logger
id: own
_target_: bistable_dl.results.tracking.LightningLogger
code: null
options: null  # its arguments; save_dir and name are filled in if it takes them
