# What datamodule=FILE.py:Name stands for: a subclass of datamodules.StudyDataModule.
id: own
_target_: bistable_dl.training.DataModule
code: null
options: null  # its own arguments
