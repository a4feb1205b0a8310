# LeRobot's diffusion policy, sized for about a minute of one core on state alone. See docs/results/state.md.
dataset:
  repo_id: local/benchmark
policy:
  type: diffusion
  push_to_hub: false
  horizon: 32
  n_action_steps: 16
  drop_n_last_frames: 0
  down_dims: [32, 64]
  diffusion_step_embed_dim: 32
  noise_scheduler_type: DDIM
  num_inference_steps: 10
  prediction_type: sample
  optimizer_lr: 3.0e-3
  scheduler_warmup_steps: 50
  normalization_mapping: # LeRobot's default leaves the environment state in its own units
    STATE: MIN_MAX
    ENV: MIN_MAX
    ACTION: MIN_MAX
batch_size: 32
