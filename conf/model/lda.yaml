# @package _global_
# Shrinkage LDA on each channel's mean in equal spans of time.
model:
  id: lda
  _target_: bistable_dl.training.LDADecoder
  bins: 16         # spans of time
  shrinkage: auto  # Ledoit and Wolf's estimate, or a number from 0 to 1
  space:
    model:
      bins: {choices: [4, 8, 16, 32]}
      shrinkage: {choices: [auto, 0.3, 0.8]}
