space: null                # null: the model's own, model.space
folds: 3                   # inner folds: whole subjects, or stretches of time within one
metric: balanced_accuracy  # or accuracy, roc_auc
