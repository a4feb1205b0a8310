# Push-T from pixels.
dataset:
  repo_id: lerobot/pusht
env:
  type: pusht
policy:
  type: adaflow
  push_to_hub: false
  vision_backbone: compact
  noise_draws: 4
  n_action_steps: 1
  temporal_ensemble_coeff: -0.3
  action_lookahead: 1
ema:
  type: power
steps: 60000
batch_size: 64
num_workers: 0
env_eval_freq: 0
save_freq: 10000
log_freq: 1000
trackio:
  enable: false
