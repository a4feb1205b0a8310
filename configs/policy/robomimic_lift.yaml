# RoboMimic's Lift from state, on `lerobot-adaflow import --env.control_mode=absolute`.
# Not run: it is Square's recipe, and this task's demonstrations were not at hand. See docs/robomimic.md.
dataset:
  repo_id: local/robomimic_lift
env:
  type: robomimic
  task: lift
  control_mode: absolute
policy:
  type: adaflow
  push_to_hub: false
steps: 6000
batch_size: 128
num_workers: 0 # a cache is read faster than a worker can hand it over
env_eval_freq: 0
log_freq: 500
trackio:
  enable: false
