# The paper's settings (its table for manipulation tasks), on Push-T from keypoints. The network has
# 250M parameters and needs a GPU; --policy.down_dims makes it smaller.
#
# This is the first of its two stages. For the second, train the variance head on the result:
#   lerobot-train --policy.path=<first stage>/checkpoints/last/pretrained_model_ema \
#     --policy.training_stage=variance --dataset.repo_id=lerobot/pusht_keypoints --batch_size=64 --steps=10000
dataset:
  repo_id: lerobot/pusht_keypoints
env:
  type: pusht_keypoints
policy:
  type: adaflow
  push_to_hub: false
  training_stage: velocity
  backbone: unet
  n_obs_steps: 2
  chunk_size: 16
  n_action_steps: 8
  eta: 1.0
  num_inference_steps: 10
  optimizer_lr: 1.0e-4
  optimizer_betas: [0.95, 0.999]
  optimizer_weight_decay: 1.0e-6
  scheduler_name: cosine
  # Absolute actions, squared error, uniform time, and none of this package's additions.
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
steps: 1200000 # 3,000 epochs
env_eval_freq: 0
trackio:
  enable: false
