"""Train in a loop of your own, as LeRobot's example does.

python examples/own_loop.py <repo id> <dataset folder> <new output folder> <updates>
"""

import sys
from pathlib import Path

from lerobot.datasets import LeRobotDataset, resolve_delta_timestamps
from lerobot.datasets.storage import load_dataset_metadata
from lerobot.policies import make_pre_post_processors
from torch.utils.data import DataLoader, RandomSampler

from lerobot_adaflow import AdaFlowConfig, AdaFlowPolicy

repo_id, root, output, updates = sys.argv[1], sys.argv[2], Path(sys.argv[3]), int(sys.argv[4])
output.mkdir(parents=True)

config = AdaFlowConfig(push_to_hub=False)
windows = resolve_delta_timestamps(config, load_dataset_metadata(repo_id, root=root))
dataset = LeRobotDataset(repo_id, root, delta_timestamps=windows)
# From the metadata come the features, the tasks, the pauses and the settings that fit this dataset.
policy = AdaFlowPolicy(config, dataset_meta=dataset.meta).to(config.device).train()
preprocessor, postprocessor = make_pre_post_processors(config, dataset_stats=dataset.meta.stats)

optimizer = config.get_optimizer_preset().build(policy.get_optim_params())
schedule = config.get_scheduler_preset().build(optimizer, updates)
for batch in DataLoader(dataset, 128, sampler=RandomSampler(dataset, num_samples=128 * updates)):
    loss, _ = policy(preprocessor(batch))
    loss.backward()
    optimizer.step()
    optimizer.zero_grad()
    schedule.step()

for part in (policy, preprocessor, postprocessor):
    part.save_pretrained(output)
