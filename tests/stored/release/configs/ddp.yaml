# The defaults on four GPUs. For your own table, add:
#   --data.simulate null --data.file FILE --data.target COL --data.lookback N
data:
  simulate: factor
  simulate_options: {n: 25000, p: 300, m: 5}
  batch_size: 64  # on each GPU
model:
  backbone: gru
selector:
  fdr: 0.1
trainer:
  accelerator: gpu
  devices: 4
  strategy: ddp
  max_epochs: 20
