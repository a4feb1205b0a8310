# AlohaInsertion from the camera, on LeRobot's human demonstrations. Sized for a GPU and not tuned: see docs/simulators.md.
dataset:
  repo_id: lerobot/aloha_sim_insertion_human
env:
  type: aloha
  task: AlohaInsertion-v0
policy:
  type: adaflow
  push_to_hub: false
  n_obs_steps: 1
  chunk_size: 100
  n_action_steps: 50
  mlp_dim: 512
  mlp_blocks: 4
  noise_draws: 4
  crop_ratio: 0.95
  optimizer_lr: 5.0e-4
steps: 100000
batch_size: 32
env_eval_freq: 0
trackio:
  enable: false
