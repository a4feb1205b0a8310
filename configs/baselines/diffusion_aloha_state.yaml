# LeRobot's diffusion policy, sized for 100 seconds of one core on ALOHA from state.
dataset:
  repo_id: local/aloha_state
policy:
  type: diffusion
  push_to_hub: false
  horizon: 32
  n_action_steps: 16
  drop_n_last_frames: 0
  down_dims: [64, 128]
  diffusion_step_embed_dim: 32
  noise_scheduler_type: DDIM
  num_inference_steps: 10
  prediction_type: sample
  optimizer_lr: 3.0e-3
  scheduler_warmup_steps: 50
  normalization_mapping:
    STATE: MIN_MAX
    ENV: MIN_MAX
    ACTION: MIN_MAX
steps: 600
batch_size: 32
num_workers: 0
log_freq: 200
trackio:
  enable: false
