# Set the partition and account of your cluster: hydra.launcher.partition=NAME
defaults: [submitit_slurm, _self_]

timeout_min: 240
cpus_per_task: 4
mem_gb: 16
max_num_timeout: 20  # a job that runs out of time is requeued, and continues from its checkpoints
