# Push-T from pixels, sized for a CPU. Results: docs/results/pusht.md.
dataset:
  repo_id: lerobot/pusht
env:
  type: pusht
policy:
  type: adaflow
  push_to_hub: false
  vision_backbone: compact
  use_image_history: false
  crop_shape: [88, 88]
  noise_draws: 3
  n_action_steps: 1
  temporal_ensemble_coeff: -0.25
  action_lookahead: 1
# No EMA: LeRobot averages weights but not batch-norm statistics, and the encoder needs them to match.
steps: 11000
batch_size: 64
num_workers: 0 # a cache is read faster than a worker can hand it over
env_eval_freq: 0
save_freq: 2000
trackio:
  enable: false
