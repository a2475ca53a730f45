# The paper's LSTM simulation, weak signal, p = 300: its mirror, no gate, the mean statistic.
# Its FDR is above the level (docs/measurements.md); drop the keys marked "paper" for our defaults.
# The paper cross-validates lr, weight_decay and dropout and does not print them: these are ours.
data:
  simulate: factor
  simulate_options: {n: 2500, p: 300, m: 5, signal: weak, centred: false}
  mirror: paper  # paper
  gate: false  # paper
model:
  backbone: lstm
  hidden_size: 114  # 20 log p
  n_layers: 2
  shortcuts: false  # paper
  dropout: 0.1
selector:
  fdr: 0.1
  statistic: mean  # paper
  # The paper's own estimator of the same derivative is smoothed_shap, which is far slower.
  attribution: shap
  n_draws: 10
trainer:
  max_epochs: 20
  devices: 1
