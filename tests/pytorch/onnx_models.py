"""Exports a module to ONNX, and runs it in onnxruntime."""

from functools import cache
from unittest.mock import patch

import onnxruntime
import torch
from torch.onnx._internal.exporter._registration import ONNXRegistry

# The exporter would read the source of all its operators anew for each model.
_one_registry = staticmethod(cache(ONNXRegistry.from_torchlib))


def in_onnxruntime(module, f, loops=1, **options):
    """Returns the exported model as a function of f. It must have at least that many loops."""
    with patch.object(ONNXRegistry, "from_torchlib", _one_registry):
        proto = torch.onnx.export(module.eval(), (f,), verbose=False, **options).model_proto
    assert sum(node.op_type == "Loop" for node in proto.graph.node) >= loops
    threads = onnxruntime.SessionOptions()
    threads.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(proto.SerializeToString(), threads)
    return lambda f: [torch.from_numpy(each) for each in session.run(None, {"f": f.numpy()})]
