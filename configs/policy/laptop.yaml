# A small camera encoder that trains from scratch, with no pretrained weights. Results: docs/results/cameras.md.
# Give it a cache, which `lerobot-adaflow cache --resize_shape=[120,160]` writes, with --dataset.root.
dataset:
  repo_id: local/laptop
policy:
  type: adaflow
  push_to_hub: false
  vision_backbone: compact
  max_image_size: 160
steps: 6000
batch_size: 32
num_workers: 0 # a cache is read faster than a worker can hand it over
log_freq: 500
trackio:
  enable: false
