# LeRobot's diffusion policy, sized for the CPU budget of docs/results/state.md.
dataset:
  repo_id: lerobot/pusht_keypoints
policy:
  type: diffusion
  push_to_hub: false
  horizon: 16
  n_action_steps: 8
  down_dims: [32, 64]
  diffusion_step_embed_dim: 64
  prediction_type: sample
  optimizer_lr: 2.0e-3
  scheduler_warmup_steps: 200
  normalization_mapping: # LeRobot's default leaves the keypoints in pixels
    STATE: MIN_MAX
    ENV: MIN_MAX
    ACTION: MIN_MAX
ema:
  type: power
steps: 11000
save_freq: 2750
batch_size: 64
num_workers: 0
log_freq: 200
trackio:
  enable: false
