# Go on training on each test subject's labelled trials. Needs protocol=calibration.
id: finetune
_target_: bistable_dl.training.FineTune
epochs: 20
lr: 1e-3      # of AdamW, falling along a cosine
freeze: null  # layers that stay fixed meanwhile, such as [temporal,depthwise]
