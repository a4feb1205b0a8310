import platform

import pytest
from builders import SHIPPED
from forks import run_forked

PROGRAM = """
import resource, sys
import numpy as np
from lerobot_adaflow import AdaFlowPolicy

policy = AdaFlowPolicy.from_pretrained(sys.argv[1])
before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
frames = [np.ones((3, 480, 640), np.float32) for _ in range(6)]
print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators keep other amounts")
def test_the_first_frames_after_loading_need_no_fresh_pages():
    """One frame takes 900."""
    assert int(run_forked(PROGRAM, SHIPPED).split()[-1]) < 900
