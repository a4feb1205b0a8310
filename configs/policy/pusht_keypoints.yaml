# Push-T from keypoints, sized for a CPU. Results: docs/results/state.md.
dataset:
  repo_id: lerobot/pusht_keypoints
env:
  type: pusht_keypoints
policy:
  type: adaflow
  push_to_hub: false
  mlp_dim: 256
  fork_threshold: 0.3
ema:
  type: power
steps: 16000 # much longer, and it learns the demonstrations by heart
batch_size: 256
num_workers: 0 # a cache is read faster than a worker can hand it over
env_eval_freq: 0
log_freq: 1000
trackio:
  enable: false
