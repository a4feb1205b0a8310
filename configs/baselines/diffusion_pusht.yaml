# LeRobot's diffusion policy from pixels, sized for the CPU budget of docs/results/cameras.md.
# ResNet-18 is its smallest encoder, so the frames are halved to afford more updates.
dataset:
  repo_id: lerobot/pusht
policy:
  type: diffusion
  push_to_hub: false
  horizon: 16
  n_action_steps: 8
  down_dims: [32, 64]
  diffusion_step_embed_dim: 64
  resize_shape: [48, 48]
  pretrained_backbone_weights: null
  prediction_type: sample
  optimizer_lr: 1.0e-3
  scheduler_warmup_steps: 100
# No EMA: LeRobot averages weights but not batch-norm statistics, and the encoder needs them to match.
steps: 1250
batch_size: 16
num_workers: 0
log_freq: 200
trackio:
  enable: false
