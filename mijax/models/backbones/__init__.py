"""ImageNet networks, as in torchvision and timm."""
