"""What ties a solve to torch: custom operators and autograd."""
