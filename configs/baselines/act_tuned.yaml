# LeRobot's ACT from state, sized for minutes of one core. See docs/results/state.md.
dataset:
  repo_id: local/benchmark
policy:
  type: act
  push_to_hub: false
  chunk_size: 16
  n_action_steps: 8
  dim_model: 96
  dim_feedforward: 256
  n_heads: 4
  n_encoder_layers: 2
  n_decoder_layers: 1
  use_vae: false
  dropout: 0.0
  pre_norm: true
  normalization_mapping: # LeRobot's default leaves the environment state in its own units
    STATE: MEAN_STD
    ENV: MEAN_STD
    ACTION: MEAN_STD
use_policy_training_preset: false # ACT's own has a constant rate
optimizer:
  type: adamw
  lr: 2.0e-3
  weight_decay: 0.01
  fused: true
scheduler:
  type: diffuser
  num_warmup_steps: 200
batch_size: 64
