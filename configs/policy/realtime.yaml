# A policy that only ever sees one frame, as real-time chunking and the policy server send. See docs/deployment.md.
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
