_target_: bistable_dl.training.TrainerSettings
accelerator: auto       # auto (CUDA if there is any, else the CPU), cpu, gpu, cuda or mps
devices: 1              # above 1: one adamw fit on several devices of one machine (DDP)
precision: 32-true      # or bf16-mixed, or 16-mixed on a GPU; for adamw
threads: 1              # CPU threads of an adamw or scg fit; null: all, and rounding varies
checkpoint_seconds: 10  # least time between the checkpoints of a running fit
