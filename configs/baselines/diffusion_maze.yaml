# LeRobot's diffusion policy, sized for 75 seconds of one core on a maze.
dataset:
  repo_id: local/maze
policy:
  type: diffusion
  push_to_hub: false
  horizon: 16
  n_action_steps: 8
  down_dims: [16, 32]
  diffusion_step_embed_dim: 32
  noise_scheduler_type: DDIM
  num_train_timesteps: 20
  prediction_type: sample
  optimizer_lr: 5.0e-3
  scheduler_warmup_steps: 50
  normalization_mapping:
    STATE: MIN_MAX
    ENV: MIN_MAX
    ACTION: MIN_MAX
steps: 1200
batch_size: 64
num_workers: 0
log_freq: 200
trackio:
  enable: false
