id: csv  # metrics.csv in each results folder
_target_: bistable_dl.results.tracking.CSV
