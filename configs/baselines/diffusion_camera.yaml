# LeRobot's diffusion policy, sized for minutes of one core with a small camera. See docs/results/cameras.md.
dataset:
  repo_id: local/benchmark
policy:
  type: diffusion
  push_to_hub: false
  pretrained_backbone_weights: null
  n_obs_steps: 1
  resize_shape: [60, 80]
  horizon: 64
  n_action_steps: 32
  drop_n_last_frames: 0
  down_dims: [64, 128]
  diffusion_step_embed_dim: 32
  noise_scheduler_type: DDIM
  num_inference_steps: 10
  prediction_type: sample
  optimizer_lr: 1.0e-3
  scheduler_warmup_steps: 50
accelerator:
  mixed_precision: bf16
batch_size: 16
