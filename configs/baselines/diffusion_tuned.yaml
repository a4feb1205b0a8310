# LeRobot's diffusion policy from state, sized for minutes of one core. See docs/results/state.md.
dataset:
  repo_id: local/benchmark
policy:
  type: diffusion
  push_to_hub: false
  horizon: 16
  n_action_steps: 8
  down_dims: [32, 64]
  diffusion_step_embed_dim: 64
  noise_scheduler_type: DDIM
  num_inference_steps: 10
  prediction_type: sample
  optimizer_lr: 2.0e-3
  scheduler_warmup_steps: 200
  normalization_mapping: # LeRobot's default leaves the environment state in its own units
    STATE: MIN_MAX
    ENV: MIN_MAX
    ACTION: MIN_MAX
ema:
  type: power
batch_size: 64
