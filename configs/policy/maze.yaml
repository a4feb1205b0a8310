# Any of the mazes, from `lerobot-adaflow collect --env.type=maze`. Results: docs/adaptivity.md.
dataset:
  repo_id: local/maze
policy:
  type: adaflow
  push_to_hub: false
  mlp_dim: 128
  num_inference_steps: 5
  target_nfe: 1.4
  optimizer_lr: 4.0e-3
steps: 3000
batch_size: 128
num_workers: 0 # a cache is read faster than a worker can hand it over
log_freq: 500
trackio:
  enable: false
