"""Write the whole policy as one ONNX model, with a runner that needs only NumPy and ONNX Runtime.

Other --policy.* flags, such as --policy.eta or --policy.inference_precision=int8, change what is exported.
"""

import argparse

from ..evaluation.checkpoints import load_adaflow, load_config
from ..files.atomic import new_directory, require_new
from .flags import add_output_flag, parse_with_overrides


def run(parser: argparse.ArgumentParser, argv: list[str]) -> None:
    parser.add_argument("--policy.path", dest="path", required=True)
    add_output_flag(parser)
    args, overrides = parse_with_overrides(parser, argv, "policy")
    require_new(args.output_dir)
    from ..export.writer import check_parity, export_policy  # --help works without ONNX

    config = load_config(args.path, [*overrides["policy"], "--device=cpu"])
    # The export rounds the weights itself, and is checked against the exact ones.
    int8 = getattr(config, "inference_precision", None) == "int8"
    config.inference_precision, config.use_onnx_runtime = "fp32", False
    loaded = load_adaflow(config)
    with new_directory(args.output_dir) as folder:
        whole = export_policy(loaded.policy, loaded.preprocessor, loaded.postprocessor, folder, int8)
        error, counts = check_parity(loaded.policy, loaded.preprocessor, whole, folder, int8)
    print(f"It is within {error:.1e} of torch on random inputs, at NFE {min(counts)} to {max(counts)}.")
    print(f"Wrote {args.output_dir}. Run it with OnnxPolicy from the adaflow_onnx.py there.")
