"""Flax NNX networks: features → logits."""
