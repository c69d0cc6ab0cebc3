from .files import CSV as CSV
from .files import TensorBoard as TensorBoard
from .lightning_logger import LightningLogger as LightningLogger
from .wandb_logger import WandB as WandB
