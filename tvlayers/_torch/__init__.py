"""What ties a solve to torch: custom operators, autograd and ONNX export."""
