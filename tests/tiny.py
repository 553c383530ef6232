"""A Chronos-2 of a few thousand random weights, which loads from a folder as the real one does."""

import json
from pathlib import Path

import torch
from darts.models.forecasting.chronos2_model import _Chronos2Module
from safetensors.torch import save_file

CONFIG = {
    "d_model": 16,
    "d_kv": 8,
    "d_ff": 2048,
    "num_layers": 1,
    "num_heads": 2,
    "chronos_config": {
        "context_length": 512,
        "input_patch_size": 8,
        "input_patch_stride": 8,
        "output_patch_size": 8,
        "max_output_patches": 4,
        "quantiles": [k / 10 for k in range(1, 10)],
        "time_encoding_scale": 512,
        "use_arcsinh": True,
        "use_reg_token": True,
    },
}


def write(folder):
    """Write the model's files, and return the arguments with which `Chronos2Model` reads them."""
    torch.manual_seed(0)
    network = _Chronos2Module(**CONFIG, input_chunk_length=8, output_chunk_length=8)
    (folder / "config.json").write_text(json.dumps(CONFIG))
    save_file(network.state_dict(), folder / "model.safetensors")
    return {"local_dir": str(folder)}


def size(arguments):
    """Return the bytes of the weights."""
    return Path(arguments["local_dir"], "model.safetensors").stat().st_size
