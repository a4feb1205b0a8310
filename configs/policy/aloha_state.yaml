# ALOHA's transfer-cube from state, on `lerobot-adaflow collect --env.type=aloha_state`. Results: docs/results/state.md.
dataset:
  repo_id: local/aloha_state
env:
  type: aloha_state
policy:
  type: adaflow
  push_to_hub: false
  n_obs_steps: 1 # so that it also runs with real-time chunking
steps: 4000
batch_size: 128
num_workers: 0 # a cache is read faster than a worker can hand it over
env_eval_freq: 0
log_freq: 500
trackio:
  enable: false
