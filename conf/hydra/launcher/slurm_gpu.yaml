defaults: [slurm_cpu, _self_]

gpus_per_node: 1
mem_gb: 32
