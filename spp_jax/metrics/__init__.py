"""Accuracy, average precision and errors by kind: arrays in, plain records out."""
