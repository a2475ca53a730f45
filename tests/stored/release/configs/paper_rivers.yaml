# The paper's river settings, for a series file of CausalRivers
# (github.com/CausalRivers/causalrivers). Add: --data.file PATH/rivers_ts_flood.csv
data:
  target: "176"
  lookback: 3
  series_options: {resample: 3h, difference: true, missing: fill}
  mirror: paper
  gate: false
  val_fraction: 0.2
  batch_size: 128
model:
  backbone: transformer
  hidden_size: 32
  n_layers: 1
  n_heads: 4
  dropout: 0.1
  shortcuts: false
  lr: 0.001
  weight_decay: 0.0001
selector:
  fdr: 0.2
  statistic: mean
  n_draws: 10
trainer:
  max_epochs: 120
  devices: 1
