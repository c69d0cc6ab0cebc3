from bistable_dl.training.export.marks import seen_marks as seen_marks
