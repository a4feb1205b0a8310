# LeRobot's ACT, sized for about a minute of one core on state alone. See docs/results/state.md.
dataset:
  repo_id: local/benchmark
policy:
  type: act
  push_to_hub: false
  chunk_size: 32
  n_action_steps: 16
  dim_model: 64
  dim_feedforward: 128
  n_heads: 2
  n_encoder_layers: 1
  n_decoder_layers: 1
  use_vae: false
  dropout: 0.0
  optimizer_lr: 1.0e-3
  normalization_mapping: # LeRobot's default leaves the environment state in its own units
    STATE: MEAN_STD
    ENV: MEAN_STD
    ACTION: MEAN_STD
batch_size: 32
