from .wandb_logger import WandB as WandB
