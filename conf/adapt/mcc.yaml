# Minimum class confusion (Jin et al. 2020) on the test subjects' unlabelled trials, during training.
id: mcc
_target_: bistable_dl.training.MCC
weight: 1.0       # beside the training loss
temperature: 2.0  # divides the logits
