"""The Weights & Biases logger."""

from bistable_dl.results.tracking.wandb_logger.session import WandB as WandB
