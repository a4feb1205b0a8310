# Push-T from pixels, sized for a CPU. Results: docs/results/cameras.md.
dataset:
  repo_id: lerobot/pusht
env:
  type: pusht
policy:
  type: adaflow
  push_to_hub: false
  vision_backbone: compact
  mlp_dim: 256
  noise_draws: 2
  optimizer_lr: 2.0e-3 # as measured; left open, a run this long would get less
  n_action_steps: 1
  temporal_ensemble_coeff: -0.25
  action_lookahead: 1
steps: 32000
batch_size: 64
num_workers: 0 # a cache is read faster than a worker can hand it over
env_eval_freq: 0
log_freq: 1000
trackio:
  enable: false
