# LeRobot's ACT, sized for minutes of one core with a small camera. See docs/results/cameras.md.
dataset:
  repo_id: local/benchmark
policy:
  type: act
  push_to_hub: false
  pretrained_backbone_weights: null
  chunk_size: 100
  n_action_steps: 50
  dim_model: 128
  dim_feedforward: 256
  n_heads: 4
  n_encoder_layers: 1
  use_vae: false
  dropout: 0.0
  optimizer_lr: 5.0e-4
  optimizer_lr_backbone: 3.0e-4
accelerator:
  mixed_precision: bf16
batch_size: 8
