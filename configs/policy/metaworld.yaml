# Many Meta-World tasks in one policy, from the camera. Results: docs/results/cameras.md.
# Give it to `lerobot-adaflow train`, with the --dataset.root of what `lerobot-adaflow collect` recorded.
dataset:
  repo_id: local/metaworld
policy:
  type: adaflow
  push_to_hub: false
  mlp_dim: 320 # fifty tasks share it
batch_size: 48
trackio:
  enable: false
