"""Section 4: OpenCV's proposals, fine-tuning, SVMs, regression and R-CNN."""
