# Any of the mazes, from `lerobot-adaflow collect --env.type=maze`. Results: docs/results/state.md.
dataset:
  repo_id: local/maze
policy:
  type: adaflow
  push_to_hub: false
steps: 3000
batch_size: 128
num_workers: 0 # a cache is read faster than a worker can hand it over
log_freq: 500
trackio:
  enable: false
