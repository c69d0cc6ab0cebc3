# @package _global_
# The keys that wavelet_svm and wavelet_ann share. docs/wavelets.md explains them in full.
model:
  features: local    # global, left, right, fused (left and right), local, welch or source
  bands: [alpha, beta, low_gamma, high_gamma]  # also delta, theta, or [low, high] in Hz
  segment: 0.3       # seconds over which power is averaged; null: the whole trial
  n_cycles: 6.0      # of each Morlet wavelet
  log: true          # take the logarithm of power
  exclude: motor     # or null, or a list of channels (of regions, for source features)
  clusters: 10       # groups of sensors, for local and welch features
  left_weight: 0.5   # the left hemisphere's share, for fused features

  # Source features only
  grid: 10.0           # millimetres between sources in the template head; the paper has 5
  regularization: 2.0  # diagonal loading, in mean sensor variances; MNE's usual 0.05 loses sources
  forward: null        # your own -fwd.fif, in place of the template head
  subjects_dir: null   # FreeSurfer's, to bring that forward model's sources into MNI space
  atlas: null          # a NIfTI volume of labels in MNI space; null: 44 built-in regions
  atlas_labels: null   # the regions' names; null: the .txt, .tsv or .csv file beside the atlas

  reduce: auto                  # pca, f_ratio or none; auto: as published for these features
  variance: [0.95, 0.99, 0.999] # shares for PCA to keep; inner cross-validation picks one
  n_selected: [10, 20, 40, 80]  # likewise, counts of features with the largest F-ratios
  inner_folds: 5
  subsample: true               # train on as many trials of each class as the rarest has
