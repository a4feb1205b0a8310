# lerobot-policy-server for a policy of the `errands` maze, on this machine only. See docs/deployment.md.
deployment: maze
semantics: maze-position-v1
model:
  repo_or_path: outputs/errands/train/checkpoints/last/pretrained_model
  device: cpu
execution:
  supported_modes: [chunk, rtc_guided]
  action_fps: 10
zenoh:
  listen_endpoints: [tcp/127.0.0.1:7447]
features:
  - {name: observation.state, shape: [2], dtype: float32, names: [ball.x, ball.y], semantics: maze-position-v1}
action_feature: {name: action, shape: [2], dtype: float32, names: [ball.x, ball.y], semantics: maze-position-v1}
