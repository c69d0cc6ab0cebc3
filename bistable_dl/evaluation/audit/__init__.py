"""Controls that tell whether a score could come from something else."""
