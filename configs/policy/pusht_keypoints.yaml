# Push-T from keypoints, sized for a CPU: the recipe of the shipped checkpoint. Results: docs/pusht.md.
dataset:
  repo_id: lerobot/pusht_keypoints
env:
  type: pusht_keypoints
policy:
  type: adaflow
  push_to_hub: false
  scene_shift: 1.0
  n_action_steps: 1
  temporal_ensemble_coeff: -0.25
  action_lookahead: 1
ema:
  type: power
steps: 24000
batch_size: 256
num_workers: 0 # a cache is read faster than a worker can hand it over
env_eval_freq: 0
save_freq: 3000
log_freq: 1000
trackio:
  enable: false
