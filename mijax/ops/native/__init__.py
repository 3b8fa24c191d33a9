"""Convolution blocks in C++ for CPUs, which skip the zeros that ReLU, dropout and pooling leave."""
