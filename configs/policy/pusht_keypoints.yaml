# Push-T from keypoints.
dataset:
  repo_id: lerobot/pusht_keypoints
env:
  type: pusht_keypoints
policy:
  type: adaflow
  push_to_hub: false
  n_action_steps: 1
  temporal_ensemble_coeff: -0.25
  scene_shift: 0.15
  action_lookahead: 1
ema:
  type: power
steps: 60000
batch_size: 256
num_workers: 0
env_eval_freq: 0
save_freq: 10000
log_freq: 1000
trackio:
  enable: false
