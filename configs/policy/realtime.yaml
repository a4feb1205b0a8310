# An arm under real-time chunking or the policy server, which send one frame. See docs/deployment.md.
# Name your dataset with --dataset.repo_id. Sized for a GPU and not tuned.
dataset:
  repo_id: lerobot/svla_so101_pickplace
policy:
  type: adaflow
  push_to_hub: false
  n_obs_steps: 1
steps: 50000
batch_size: 32
trackio:
  enable: false
