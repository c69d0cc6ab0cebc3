"""A datamodule that draws every subject equally often, however many trials each has.

bistable-dl train model=eegnet_fast datamodule=examples/balanced.py:SubjectBalanced
"""

from torch.utils.data import DataLoader, WeightedRandomSampler

from datamodules import StudyDataModule


class SubjectBalanced(StudyDataModule):
    def train_dataloader(self):
        subjects = self.train_trials.table["subject"]
        weights = 1 / subjects.map(subjects.value_counts())
        sampler = WeightedRandomSampler(weights.tolist(), num_samples=len(subjects))
        return DataLoader(self.train_dataset, self.batch_size, sampler=sampler)
