"""Dense prediction: depth, segmentation and optical flow."""
