# LIBERO with the paper's settings, one policy for all tasks. It needs a GPU: see docs/simulators.md.
# This is the first of two stages; pusht_keypoints_paper.yaml shows the second.
dataset:
  repo_id: HuggingFaceVLA/libero
env:
  type: libero
  task: libero_10
policy:
  type: adaflow
  push_to_hub: false
  training_stage: velocity
  backbone: unet
  vision_backbone: resnet18
  n_obs_steps: 2
  chunk_size: 16
  n_action_steps: 8
  eta: 1.0
  num_inference_steps: 10
  resize_shape: [84, 84]
  crop_shape: [76, 76]
  pretrained_backbone_weights: null
  use_group_norm: true
  optimizer_lr: 1.0e-4
  optimizer_betas: [0.95, 0.999]
  optimizer_weight_decay: 1.0e-6
  use_relative_actions: false
  whiten_observations: false
  huber_delta: null
  last_step_weight: 1.0
  one_step_share: 0.0
  observation_noise: 0.0
  state_shift: 0.0
  extrapolation: 0.0
  skip_pauses: false
ema:
  type: warmup
  max_decay: 0.9999
batch_size: 64
steps: 200000 # the paper trains for 500 epochs: that is 500 * frames / 64 steps
env_eval_freq: 0
trackio:
  enable: false
